//! Counts that every request touches. Each thread adds to a copy of its own, so that cores do not
//! pass one cache line back and forth.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use prometheus_client::metrics::counter::{Atomic, Counter};

const STRIPES: usize = 8;

pub type BusyCounter = Counter<u64, Striped<AtomicU64>>;

#[derive(Debug, Default)]
pub struct Striped<T>([CacheLine<T>; STRIPES]);

#[derive(Debug, Default)]
#[repr(align(64))]
struct CacheLine<T>(T);

impl<T> Striped<T> {
    /// This thread's copy, which it shares with others once there are more threads than copies.
    pub fn local(&self) -> &T {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES;
        }
        &self.0[STRIPE.with(|stripe| *stripe)].0
    }

    pub fn sum(&self, count: impl Fn(&T) -> &AtomicU64) -> u64 {
        self.0.iter().map(|line| count(&line.0).load(Relaxed)).sum()
    }
}

impl Atomic<u64> for Striped<AtomicU64> {
    fn inc(&self) -> u64 {
        self.inc_by(1)
    }

    fn inc_by(&self, amount: u64) -> u64 {
        self.local().fetch_add(amount, Relaxed)
    }

    fn get(&self) -> u64 {
        self.sum(|count| count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_count_is_lost_among_more_threads_than_stripes() {
        let counter = BusyCounter::default();
        std::thread::scope(|scope| {
            for _ in 0..20 {
                scope.spawn(|| (0..1000).for_each(|_| _ = counter.inc()));
            }
        });
        assert_eq!(counter.get(), 20_000);
    }
}
