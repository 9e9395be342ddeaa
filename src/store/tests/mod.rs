//! One contract, kept by all three stores.
