//! The start-up decision, with no server.
