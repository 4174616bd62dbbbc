/*
 * running.c
 *	  The DDL commands that have begun and not ended, and what they name.
 *
 * Commands nest, as when a function runs DDL within another command.  So the
 * event triggers keep a stack, with an entry from ddl_command_start until
 * ddl_command_end.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/namespace.h"
#include "utils/memutils.h"

#include "versioning/ddl/internal.h"

/* Innermost last, in TopTransactionContext */
static List *commands;

/*
 * Notes that a command begins.  Its entry lasts until pop_command(), or the end
 * of the transaction, or the abort of the subtransaction.
 */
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

/* Returns the running command that began last, or NULL. */
Command *
innermost_command(void)
{
	return commands == NIL ? NULL : llast(commands);
}

/* Forgets and frees the innermost command, which has ended. */
void
pop_command(void)
{
	Command *command = llast(commands);

	commands = list_delete_last(commands);
	list_free(command->granted);
	pfree(command);
}

/*
 * Forgets the commands of a subtransaction that has aborted or, with
 * InvalidSubTransactionId, all commands when the transaction ends.
 */
void
forget_commands_since(SubTransactionId subxact)
{
	if (subxact == InvalidSubTransactionId)
		commands = NIL;
	while (commands != NIL && innermost_command()->subxact >= subxact)
		commands = list_delete_last(commands);
}

/* Returns the CommandId at which the outermost running command began. */
CommandId
command_start(void)
{
	return commands == NIL ? FirstCommandId
						   : ((Command *) linitial(commands))->start;
}

/*
 * Returns the relation of that name, or InvalidOid; "name" may be NULL.  It
 * takes no lock: by its end, a command holds one on what it names.
 */
Oid
relation_named(const RangeVar *name)
{
	return name == NULL ? InvalidOid : RangeVarGetRelid(name, NoLock, true);
}

/*
 * Returns the settings of the versioned table that a relation belongs to, or
 * NULL.  It may be that table, its history, a partition of either, or the
 * coverage table.
 */
Versioned *
table_or_history(Oid relid)
{
	Versioned *versioned = versioned_table(relid);

	if (versioned == NULL)
		versioned = versioned_root(relid);
	return versioned != NULL ? versioned : versioned_by_guard(relid);
}

/* Returns the ALTER TABLE subcommand of that type on the column, or NULL. */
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
