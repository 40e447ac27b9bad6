//! `COMMAND` and `HELP`: the table, described to clients.

use crate::server::helpers::Queue;
use crate::server::resp::call::Call;
use crate::server::resp::fault::{Fault, Handled};
use crate::server::resp::table::{self, COMMANDS, Command, Flags, Keys};
use crate::server::resp::wire::Writer;

const FLAG_NAMES: [(Flags, &str); 6] = [
    (Flags::WRITE, "write"),
    (Flags::READ, "readonly"),
    (Flags::ADMIN, "admin"),
    (Flags::FAST, "fast"),
    (Flags::NO_AUTH, "no_auth"),
    (Flags::NO_MULTI, "no_multi"),
];
/// The most commands that may be asked about at once.
const NAMES_MAX: usize = 1024;

/// The commands that the arguments name, or all if they name none.
fn chosen(call: &Call) -> Handled<Vec<Option<&'static Command>>> {
    let named =
        |name| table::all().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name));
    match call.arguments.from(2) {
        names if names.len() == 0 => Ok(COMMANDS.iter().map(Some).collect()),
        names if names.len() <= NAMES_MAX => Ok(names.map(named).collect()),
        _ => Err(Fault::arity(call.command.name)),
    }
}

fn describe(command: &Command, reply: &mut Writer<'_>) {
    let flags = FLAG_NAMES.iter().filter(|(flag, _)| command.flags.has(*flag));
    reply.array(10).bulk(command.name).integer(command.arity).set(flags.clone().count());
    flags.fold(&mut *reply, |reply, (_, name)| reply.status(name));
    let (first, last) = match command.keys {
        Keys::None => (0, 0),
        Keys::First => (1, 1),
        Keys::All | Keys::Pairs => (1, -1),
    };
    reply.integer(first).integer(last).integer(command.keys.step());
    // No ACL categories, tips or key specifications.
    reply.set(0).set(0).set(0).array(command.subcommands.len());
    command.subcommands.iter().for_each(|child| describe(child, reply));
}

pub(crate) fn info(call: &mut Call) -> Handled {
    let commands = chosen(call)?;
    call.errand(Queue::Quick, move |_, reply| {
        reply.array(commands.len());
        for command in commands {
            match command {
                Some(command) => describe(command, reply),
                None => _ = reply.null(),
            }
        }
        Ok(())
    })
}

fn document<'a>(commands: impl Iterator<Item = &'a Command> + Clone, reply: &mut Writer<'_>) {
    reply.map(commands.clone().count());
    for command in commands {
        let group = if command.keys == Keys::None { "server" } else { "generic" };
        reply.bulk(command.name).map(3 + usize::from(!command.subcommands.is_empty()));
        reply.bulk("summary").bulk("As in Redis 7.").bulk("since").bulk("1.0.0");
        reply.bulk("group").bulk(group);
        if !command.subcommands.is_empty() {
            document(command.subcommands.iter(), reply.bulk("subcommands"));
        }
    }
}

pub(crate) fn docs(call: &mut Call) -> Handled {
    let commands = chosen(call)?;
    call.errand(Queue::Quick, move |_, reply| {
        document(commands.iter().flatten().copied(), reply);
        Ok(())
    })
}

pub(crate) fn count(call: &mut Call) -> Handled {
    call.reply().integer(COMMANDS.len());
    Ok(())
}

pub(crate) fn list(call: &mut Call) -> Handled {
    call.errand(Queue::Quick, |_, reply| {
        table::all()
            .fold(reply.array(table::all().count()), |reply, command| reply.bulk(command.name));
        Ok(())
    })
}

pub(crate) fn help(call: &mut Call) -> Handled {
    let children = table::find(call.arguments.at(0)).map_or(&[][..], |parent| parent.subcommands);
    let mut reply = call.reply();
    reply.array(children.len());
    for child in children {
        reply.status(&child.name.replace('|', " ").to_ascii_uppercase());
    }
    Ok(())
}
