//! The binary from outside: real processes, a real nats-server and real sockets, all on loopback.

mod api;
mod commands;
mod files;
mod harness;
mod learning;
mod nats;
mod webhooks;
