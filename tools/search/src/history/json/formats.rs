//! The inputs and outputs that lines stand for, in each kind of history.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use serde_json::Value;
use twinclock_executor::Error;

use super::line::{Client, Line, Scalar, expected, whole_number};
use crate::history::counts::{CountCall, Counts};
use crate::history::finding::Finding;
use crate::history::lists::{ListStep, Lists};
use crate::history::locks::{LockCall, Locks};
use crate::history::queues::{QueueCall, Queues};
use crate::history::recording::History;
use crate::history::registers::{RegisterCall, Registers};
use crate::history::sets::{SetCall, Sets};
use crate::history::specification::Specification;

const VALUE: &str = "`value`";

/// A specification whose operations can be written as lines. An error is what is wrong with the line.
pub trait Format: Specification<Input: Clone> {
    fn input(invoke: &Line, client: &Client) -> Result<Self::Input, String>;
    fn output(input: &Self::Input, invoke: &Line, ok: &Line) -> Result<Self::Output, String>;
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    /// The line has no key. A report calls the object by these words.
    Missing(&'static str),
    Given(Scalar),
}

impl Key {
    fn of(line: &Line, unnamed: &'static str) -> Self {
        line.key.clone().map_or(Self::Missing(unnamed), Self::Given)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(words) => f.write_str(words),
            Self::Given(key) => key.fmt(f),
        }
    }
}

fn unknown_operation<T>(invoke: &Line, known: &str) -> Result<T, String> {
    Err(match &invoke.operation {
        Some(name) => format!("this history has no operation {name:?}: `f` must be {known}"),
        None => format!("`f` is missing: it must be {known}"),
    })
}

fn argument(invoke: &Line) -> Result<Scalar, String> {
    Scalar::parse(VALUE, invoke.required()?)
}

/// Returns `input`, for an operation that has no argument.
fn without_argument<T>(invoke: &Line, input: T) -> Result<T, String> {
    invoke.optional().map_or(Ok(input), |it| Err(expected(VALUE, "left out here, or null", it)))
}

/// Returns `output`, for an operation that has no answer. A `false` there would be mistaken for success.
fn without_answer<T>(invoke: &Line, ok: &Line, output: T) -> Result<T, String> {
    match ok.optional().filter(|&it| Some(it) != invoke.optional()) {
        Some(other) => Err(expected(VALUE, "left out here, or be that of the `invoke`", other)),
        None => Ok(output),
    }
}

fn number(line: &Line) -> Result<i64, String> {
    let value = line.required()?;
    whole_number(value).ok_or_else(|| expected(VALUE, "a whole number of 64 bits", value))
}

/// Returns the elements of an array. Some languages write an empty one as `null`.
fn elements<C: FromIterator<Scalar>>(what: &str, value: &Value) -> Result<C, String> {
    let array = value.as_array().map(Vec::as_slice).or(value.is_null().then_some(&[]));
    let array = array.ok_or_else(|| expected(what, "an array", value))?;
    array.iter().map(|it| Scalar::parse("an element", it)).collect()
}

impl Format for Registers<Key, Scalar> {
    fn input(invoke: &Line, _: &Client) -> Result<Self::Input, String> {
        let key = Key::of(invoke, "the register");
        match invoke.name() {
            "read" => without_argument(invoke, RegisterCall::Read(key)),
            "write" => Ok(RegisterCall::Write(key, argument(invoke)?)),
            "remove" => without_argument(invoke, RegisterCall::Remove(key)),
            "cas" => {
                let pair = invoke.required()?;
                let Some([old, new]) = pair.as_array().map(Vec::as_slice) else {
                    return Err(expected(VALUE, "[expected, new]", pair));
                };
                let old = Scalar::parse_optional("the expected value", old)?;
                Ok(RegisterCall::CompareAndSwap(key, old, Scalar::parse("the new value", new)?))
            }
            _ => unknown_operation(invoke, "read, write, cas or remove"),
        }
    }

    fn output(input: &Self::Input, invoke: &Line, ok: &Line) -> Result<Self::Output, String> {
        match input {
            RegisterCall::Read(_) => Scalar::parse_optional(VALUE, ok.required()?),
            RegisterCall::CompareAndSwap(_, old, _) => without_answer(invoke, ok, old.clone()),
            RegisterCall::Write(..) | RegisterCall::Remove(_) => without_answer(invoke, ok, None),
        }
    }
}

/// Checks that registers are linearizable, and that their history could have shown otherwise.
pub fn check_registers(history: &History<Registers<Key, Scalar>>) -> Result<(), Error> {
    history.check()?;
    history.check_with(|all| {
        let mut answered = all.iter().filter(|it| it.output().is_some()).map(|it| &it.input);
        if answered.clone().all(Registers::is_overwrite) {
            Err(Finding::nothing_to_check("no read has succeeded"))
        } else if answered.all(Registers::is_read_only) {
            Err(Finding::nothing_to_check("no write has been acknowledged"))
        } else {
            Ok(())
        }
    })
}

impl Format for Sets<Key, Scalar> {
    fn input(invoke: &Line, _: &Client) -> Result<Self::Input, String> {
        let key = Key::of(invoke, "the set");
        match invoke.name() {
            "add" => Ok(SetCall::Add(key, argument(invoke)?)),
            "read" => without_argument(invoke, SetCall::Read(key)),
            _ => unknown_operation(invoke, "add or read"),
        }
    }

    fn output(input: &Self::Input, invoke: &Line, ok: &Line) -> Result<Self::Output, String> {
        match input {
            SetCall::Add(..) => without_answer(invoke, ok, BTreeSet::new()),
            SetCall::Read(_) => elements(VALUE, ok.required()?),
        }
    }
}

impl Format for Counts<Key> {
    fn input(invoke: &Line, _: &Client) -> Result<Self::Input, String> {
        let key = Key::of(invoke, "the counter");
        match invoke.name() {
            "add" => Ok(CountCall::Add(key, number(invoke)?)),
            "read" => without_argument(invoke, CountCall::Read(key)),
            _ => unknown_operation(invoke, "add or read"),
        }
    }

    fn output(input: &Self::Input, invoke: &Line, ok: &Line) -> Result<i64, String> {
        match input {
            CountCall::Add(..) => without_answer(invoke, ok, 0),
            CountCall::Read(_) => number(ok),
        }
    }
}

impl Format for Queues<Key, Scalar> {
    fn input(invoke: &Line, _: &Client) -> Result<Self::Input, String> {
        let key = Key::of(invoke, "the queue");
        match invoke.name() {
            "enqueue" => Ok(QueueCall::Enqueue(key, argument(invoke)?)),
            "dequeue" => without_argument(invoke, QueueCall::Dequeue(key)),
            _ => unknown_operation(invoke, "enqueue or dequeue"),
        }
    }

    fn output(input: &Self::Input, invoke: &Line, ok: &Line) -> Result<Self::Output, String> {
        match input {
            QueueCall::Enqueue(..) => without_answer(invoke, ok, None),
            QueueCall::Dequeue(_) => Scalar::parse_optional(VALUE, ok.required()?),
        }
    }
}

impl Format for Locks<Key, Client> {
    fn input(invoke: &Line, client: &Client) -> Result<Self::Input, String> {
        let (key, holder) = (Key::of(invoke, "the lock"), client.clone());
        match (invoke.name(), invoke.optional()) {
            ("acquire", None) => Ok(LockCall::Acquire(key, holder)),
            ("acquire", Some(lease)) => {
                let millis = whole_number(lease).filter(|&it| it > 0);
                let millis = millis.ok_or_else(|| {
                    expected(VALUE, "the lease, as a positive whole number of milliseconds", lease)
                })?;
                Ok(LockCall::Lease(key, holder, Duration::from_millis(millis.unsigned_abs())))
            }
            ("release", _) => without_argument(invoke, LockCall::Release(key, holder)),
            _ => unknown_operation(invoke, "acquire or release"),
        }
    }

    fn output(_: &Self::Input, invoke: &Line, ok: &Line) -> Result<bool, String> {
        without_answer(invoke, ok, true)
    }
}

type Step = ListStep<Scalar, Scalar>;

/// Returns the steps of a transaction, each with its third item.
fn steps(line: &Line) -> Result<Vec<(Step, &Value)>, String> {
    let all = line.required()?;
    let all = all.as_array().ok_or_else(|| expected(VALUE, "an array of steps", all))?;
    all.iter().map(step).collect()
}

fn step(step: &Value) -> Result<(Step, &Value), String> {
    match step.as_array().map(Vec::as_slice) {
        Some([name, key, list]) if name == "r" => {
            Ok((ListStep::Read(Scalar::parse("a key", key)?), list))
        }
        Some([name, key, element]) if name == "append" => {
            let key = Scalar::parse("a key", key)?;
            Ok((ListStep::Append(key, Scalar::parse("an element", element)?), element))
        }
        _ => Err(expected("a step", r#"["append", key, element] or ["r", key, list]"#, step)),
    }
}

impl Format for Lists<Scalar, Scalar> {
    fn input(invoke: &Line, _: &Client) -> Result<Self::Input, String> {
        match invoke.name() {
            "txn" if invoke.key.is_some() => Err("a `txn` has no `key`: each step has one".into()),
            "txn" => Ok(steps(invoke)?.into_iter().map(|(step, _)| step).collect()),
            _ => unknown_operation(invoke, "txn"),
        }
    }

    fn output(input: &Self::Input, _: &Line, ok: &Line) -> Result<Self::Output, String> {
        let steps = steps(ok)?;
        if !steps.iter().map(|(step, _)| step).eq(input) {
            let invoked = Self::describe(input, None);
            return Err(format!("the steps differ from those of the call under way: {invoked}"));
        }
        let reads = steps.into_iter().filter(|(step, _)| step.is_read());
        reads.map(|(_, list)| elements("a list that was read", list)).collect()
    }
}
