//! A seeded model of sessions.
