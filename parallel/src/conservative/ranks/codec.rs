//! Values as bytes, in postcard's encoding, so that they can pass between ranks.

use std::any::type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;
use twinclock_io::seam::{decode, encode};

use crate::entities::value::{Value, boxed};

/// How one type is written and read. Errors are sentences.
#[derive(Clone, Copy)]
pub(crate) struct Codec {
    pub write: fn(&Value, &mut Vec<u8>) -> Result<(), String>,
    pub read: fn(&mut &[u8]) -> Result<Value, String>,
}

impl Codec {
    pub fn of<T: Serialize + DeserializeOwned + Send + 'static>() -> Self {
        Self {
            write: |value, bytes| write(value.downcast_ref::<T>().expect("it is a T"), bytes),
            read: |bytes| read::<T>(bytes).map(boxed),
        }
    }
}

/// Appends a value. After an error, `bytes` is as it was.
fn write<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) -> Result<(), String> {
    encode(value, bytes)
        .map_err(|error| format!("a {} could not be encoded: {error}", type_name::<T>()))
}

/// Appends a value of the engine's own, which cannot fail.
pub(super) fn write_infallible<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) {
    write(value, bytes).expect("numbers, strings and lists can be encoded");
}

/// Takes a value off the front.
pub(super) fn read<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T, String> {
    decode(bytes).map_err(|error| format!("a {} could not be decoded: {error}", type_name::<T>()))
}
