/*
 * insert.c
 *	  Adding a row to an sbtree.
 */
#include "postgres.h"

#include "access/xact.h"
#include "nodes/execnodes.h"
#include "utils/memutils.h"

#include "core/am/am.h"
#include "sbtree/am.h"
#include "sbtree/fold/fold.h"

static void
check_for_readers(const SbIndex *sb, Bytes bytes)
{
	GroupSpace space;
	Entry entry;

	entry_read(&entry, bytes, NULL);
	if (sb->groups->ncolumns > 0)
		predicate_check_keys(sb->index, sb->groups, sb->groups->ncolumns,
							 group_row(sb, entry.group, &space));
	else
		predicate_check_time(sb->index, &entry.period);
}

/*
 * aminsert: append the row to the pending list, and fold the list if that has
 * made it too long.
 */
bool
sbtree_insert(Relation index, Datum *values, bool *is_null, ItemPointer tid,
			  Relation heap, IndexUniqueCheck unique, bool unchanged,
			  IndexInfo *info)
{
	const SbIndex *sb = sbtree_open(index);
	StringInfoData entry;
	MemoryContext outer;
	bool grew;

	outer = MemoryContextSwitchTo(insert_scratch(info));
	require_comparable(sb->groups, sb->groups->ncolumns, values, is_null);
	initStringInfo(&entry);
	entry_form(sb, &entry, *tid, values, is_null);
	grew = pending_append(sb, bytes_of(&entry));

	if (IsolationIsSerializable())
		check_for_readers(sb, bytes_of(&entry));
	if (grew)
		fold_if_due(sb, heap);
	MemoryContextSwitchTo(outer);
	MemoryContextReset(insert_scratch(info));
	return false;
}
