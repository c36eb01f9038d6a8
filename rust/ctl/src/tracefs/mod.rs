// SPDX-License-Identifier: GPL-2.0

//! Following the kernel's tracepoints while a command runs, or until Ctrl-C.

mod instance;

use std::{
    ffi::OsString,
    io::Write,
    os::unix::process::ExitStatusExt,
    process::{Child, Command, ExitCode, ExitStatus},
    thread,
};

use anyhow::{Context, Result};

pub use self::instance::Instance;
use crate::{interrupt::TICK, text};

/// How many lines to take before looking for a reason to stop.
const BATCH: usize = 1000;

/// The command that `words` name, if there are any.
pub fn command(words: &[OsString]) -> Option<Command> {
    let (program, args) = words.split_first()?;
    let mut command = Command::new(program);
    command.args(args);
    Some(command)
}

/// Has `each` write something to `out` for every line of the trace, until `command` ends or a
/// signal arrives. Returns the status to exit with, which is the command's.
pub fn follow<W: Write>(
    instance: &mut Instance,
    command: Option<Command>,
    out: &mut W,
    mut each: impl FnMut(&str, &mut W) -> Result<()>,
) -> Result<ExitCode> {
    let mut take_batch = |instance: &mut Instance| {
        let mut taken = 0;
        for line in instance.lines().take(BATCH) {
            each(&line?, out)?;
            taken += 1;
        }
        out.flush()?;
        anyhow::Ok(taken == BATCH)
    };
    let mut child = spawn(command)?;
    let mut status = None;
    while status.is_none() && !instance.is_interrupted() {
        if !take_batch(instance)? {
            thread::sleep(TICK);
        }
        status = child.as_mut().map(Child::try_wait).transpose()?.flatten();
    }
    instance.stop()?;
    while take_batch(instance)? {}
    Ok(match (status, child) {
        (Some(status), _) => exit_code(status),
        (None, Some(_)) => ExitCode::from(130),
        (None, None) => ExitCode::SUCCESS,
    })
}

fn spawn(command: Option<Command>) -> Result<Option<Child>> {
    let Some(mut command) = command else {
        text::note("tracing; Ctrl-C stops");
        return Ok(None);
    };
    let child = command.spawn().map(Some);
    child.with_context(|| format!("cannot run {:?}", command.get_program()))
}

/// As a shell would report it.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8))
}
