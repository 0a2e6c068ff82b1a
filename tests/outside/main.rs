//! The binary from outside: real processes, a real nats-server and real sockets, all on loopback.

mod accounts;
mod api;
mod archive;
mod browser;
mod cluster;
mod commands;
mod errors;
mod faults;
mod feeds;
mod files;
mod harness;
mod inbox;
mod learning;
mod manual;
mod messages;
mod missing;
mod nats;
mod nats_access;
mod operating;
mod pages;
mod promise;
mod server;
mod site;
mod upgrade;
mod webhooks;
