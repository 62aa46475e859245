//! Pages that the cache puts together, from an application's fragments or by ESI.

mod bookshop;
mod esi;
mod farm;
mod layouts;
