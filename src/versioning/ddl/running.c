/*
 * events.c
 *	  Event triggers that notice commands on versioned tables and histories.
 *
 * Before a command we note what it names, and refuse what could not be taken
 * back at its end.  After it, what only the statement can tell is followed
 * here, and reconcile.c mends the rest.  Other tables are left alone.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/namespace.h"
#include "utils/memutils.h"

#include "versioning/ddl/internal.h"

/* Innermost last, in TopTransactionContext */
static List *commands;

Command *
push_command(const Node *statement)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	Command *command = palloc0(sizeof(Command));

	commands = lappend(commands, command);
	MemoryContextSwitchTo(caller);
	command->statement = statement;
	command->subxact = GetCurrentSubTransactionId();
	CommandCounterIncrement();
	command->start = GetCurrentCommandId(false);
	return command;
}

Command *
innermost_command(void)
{
	return commands == NIL ? NULL : llast(commands);
}

void
pop_command(void)
{
	Command *command = llast(commands);

	commands = list_delete_last(commands);
	list_free(command->granted);
	pfree(command);
}

void
forget_commands_since(SubTransactionId subxact)
{
	if (subxact == InvalidSubTransactionId)
		commands = NIL;
	while (commands != NIL && innermost_command()->subxact >= subxact)
		commands = list_delete_last(commands);
}

/* The first command number that the outermost running command has used. */
CommandId
command_start(void)
{
	return commands == NIL ? FirstCommandId
						   : ((Command *) linitial(commands))->start;
}

/* At the end of a command, it holds a lock on what it names. */
Oid
relation_named(const RangeVar *name)
{
	return name == NULL ? InvalidOid : RangeVarGetRelid(name, NoLock, true);
}

/* The table that a relation is or belongs to, in any way; or NULL. */
Versioned *
table_or_history(Oid relid)
{
	Versioned *versioned = versioned_table(relid);

	if (versioned == NULL)
		versioned = versioned_root(relid);
	return versioned != NULL ? versioned : versioned_by_guard(relid);
}

/* The subcommand of that type on the column, or NULL. */
AlterTableCmd *
command_on(List *commands, AlterTableType type, const char *column)
{
	ListCell *cell;

	foreach(cell, commands)
	{
		AlterTableCmd *command = lfirst(cell);

		if (command->subtype == type && strcmp(command->name, column) == 0)
			return command;
	}
	return NULL;
}
