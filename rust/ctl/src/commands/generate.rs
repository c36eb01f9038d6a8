// SPDX-License-Identifier: GPL-2.0

//! `generate`: the manual page and the completions, from the definition of the command line.

use std::{fs, io, path::PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::Cli;

const CLOSING: &str = r".SH FILES
.TP
.I /etc/v6blk.conf
The devices for \fBup\fR, one a line, such as \fBid=0 backing=/srv/disk.img cache_size=1G\fR.
Besides the options of \fBcreate\fR, a line takes \fBwarm=\fIFILE\fR, \fB_netdev\fR for a store
that needs the network, and \fBinitramfs\fR for the root filesystem. At boot each line is a unit
\fBv6blk@\fIN\fB.service\fR.
.TP
.I /run/v6blkctl/
The record of what \fBup\fR created.
.TP
.IR /sys/kernel/v6blk/ \ and\  /sys/block/v6blkN/cache/
The module's own interface.
.SH EXIT STATUS
0 on success, 1 on failure, and 2 for a command line that is not understood.
.SH EXAMPLES
.EX
v6blkctl create disk.img \-\-cache\-size 256M
v6blkctl stats \-\-interval 1 v6blk0
v6blkctl trace v6blk0 \-\- sh \-c 'echo hello >/mnt/file; sync'
.EE
.SH SEE ALSO
.BR losetup (8),
.BR lsblk (8)
";

#[derive(Args)]
pub struct Generate {
    directory: PathBuf,
}

impl Generate {
    pub fn run(self) -> Result<()> {
        let write = || {
            fs::create_dir_all(&self.directory)?;
            for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
                clap_complete::generate_to(shell, &mut public(), "v6blkctl", &self.directory)?;
            }
            fs::write(self.directory.join("v6blkctl.8"), manual()?)
        };
        write().with_context(|| format!("cannot write to {}", self.directory.display()))
    }
}

/// The command line without what is hidden, which the completions would offer.
fn public() -> Command {
    let all = Cli::command();
    Command::new("v6blkctl")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .long_about(all.get_long_about().cloned().unwrap_or_default())
        .subcommand_required(true)
        .disable_help_subcommand(true)
        .subcommands(all.get_subcommands().filter(|c| !c.is_hide_set()).cloned())
}

/// One page, with a subsection for each command.
fn manual() -> io::Result<String> {
    let mut tool = public();
    tool.build();
    let mut page = Vec::new();
    let man = Man::new(tool.clone())
        .section("8")
        .manual("System Administration");
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    let mut page = String::from_utf8_lossy(&page).into_owned() + ".SH COMMANDS\n";

    for command in tool.get_subcommands() {
        let man = Man::new(command.clone().mut_arg("help", |help| help.hide(true)));
        let mut part = Vec::new();
        man.render_synopsis_section(&mut part)?;
        man.render_description_section(&mut part)?;
        man.render_options_section(&mut part)?;
        page += &format!(".SS {}\n", command.get_name());
        for line in String::from_utf8_lossy(&part).lines() {
            page += if line.starts_with(".SH") { ".PP" } else { line };
            page.push('\n');
        }
    }
    Ok(page + CLOSING)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_each_public_command_and_its_options() {
        let page = manual().unwrap();
        for text in [
            ".SS create",
            ".SS down",
            r"\-\-cache\-size",
            r"\-\-prometheus",
        ] {
            assert!(page.contains(text), "{text}");
        }
        assert!(!page.contains("generate"));
    }
}
