/*
 * relations.c
 *	  Opening tables and partitions for undo's writes.
 *
 * This sets up the state that the executor's routines expect of a ModifyTable
 * node.  It lasts for one statement of write.c, and each partition is opened
 * when it is first written.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_trigger.h"
#include "commands/trigger.h"
#include "executor/execPartition.h"
#include "executor/executor.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/undo/relations.h"

/*
 * Disables, in the executor's own copy of the triggers, those of foreign keys
 * and, unless "fires_triggers", the user's.
 */
static void
choose_triggers(OpenRelation *rel, bool fires_triggers)
{
	TriggerDesc *triggers = rel->result->ri_TrigDesc;

	for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
	{
		Trigger *trigger = &triggers->triggers[i];

		if (RI_FKey_trigger_type(trigger->tgfoid) != RI_TRIGGER_NONE)
		{
			rel->has_foreign_keys = true;
			trigger->tgenabled = TRIGGER_DISABLED;
		}
		else if (!fires_triggers && is_user_trigger(trigger))
			trigger->tgenabled = TRIGGER_DISABLED;

		if (!TRIGGER_FOR_BEFORE(trigger->tgtype))
			continue;

		/* Skip the check that it moves no row: we ignore such changes. */
		trigger->tgisclone = false;

		/* Left to the first call, this would be in the memory of one row. */
		fmgr_info(trigger->tgfoid, &rel->result->ri_TrigFunctions[i]);
	}
}

static OpenRelation *
open_relation(OpenTarget *table, Oid relid)
{
	const Layout *layout = table->target->layout;
	OpenRelation *rel =
		MemoryContextAllocZero(table->memory, sizeof(OpenRelation));
	MemoryContext caller = MemoryContextSwitchTo(table->memory);
	RangeTblEntry *entry = makeNode(RangeTblEntry);
	TupleDesc descriptor;

	rel->relation = table_open(relid, RowExclusiveLock);
	descriptor = RelationGetDescr(rel->relation);
	entry->rtekind = RTE_RELATION;
	entry->relid = relid;
	entry->relkind = rel->relation->rd_rel->relkind;
	entry->rellockmode = RowExclusiveLock;
	rel->state = CreateExecutorState();
	rel->state->es_snapshot = GetActiveSnapshot();
	rel->rights = compat_single_range_table(rel->state, entry);
	rel->result = makeNode(ResultRelInfo);
	InitResultRelInfo(rel->result, rel->relation, 1, NULL, 0);
	choose_triggers(rel, table->writing->fires_triggers);
	if (entry->relkind == RELKIND_RELATION)
		ExecOpenIndices(rel->result, false);

	/* Transition tables hold rows in the root's form. */
	if (table->root != NULL)
		rel->result->ri_ChildToRootMap = convert_tuples_by_name(
			descriptor, RelationGetDescr(table->root->relation));
	rel->result->ri_ChildToRootMapValid = true;

	/* The executor decides once which generated columns need computing. */
	rel->rights->updatedCols =
		bms_add_range(NULL, column_bit(1), column_bit(descriptor->natts));
	ExecGetAllUpdatedCols(rel->result, rel->state);

	rel->positions = layout_positions(layout, rel->relation);
	rel->is_fixed = palloc0(sizeof(bool) * descriptor->natts);
	for (int i = 0; i < layout->count; i++)
		rel->is_fixed[rel->positions[i] - 1] = !layout->columns[i].ignored;
	rel->old = table_slot_create(rel->relation, &rel->state->es_tupleTable);
	rel->new = table_slot_create(rel->relation, &rel->state->es_tupleTable);
	rel->trigger_row =
		table_slot_create(rel->relation, &rel->state->es_tupleTable);
	table->relations = lappend(table->relations, rel);
	MemoryContextSwitchTo(caller);
	return rel;
}

/*
 * Returns the target's table or one of its partitions, open for writing and
 * locked in ROW EXCLUSIVE mode.
 */
OpenRelation *
relation_by_oid(OpenTarget *table, Oid relid)
{
	ListCell *cell;

	foreach(cell, table->relations)
		if (RelationGetRelid(((OpenRelation *) lfirst(cell))->relation) ==
			relid)
			return lfirst(cell);
	return open_relation(table, relid);
}

/*
 * Returns the statement's state for a target, which is opened at the first
 * call.  It is listed in writing->tables, for close_target().
 */
OpenTarget *
open_target(Writing *writing, const Target *target)
{
	OpenTarget *table;
	ListCell *cell;

	foreach(cell, writing->tables)
		if (((OpenTarget *) lfirst(cell))->target == target)
			return lfirst(cell);
	table = palloc0(sizeof(OpenTarget));
	table->target = target;
	table->writing = writing;
	table->memory = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt undo table", ALLOCSET_DEFAULT_SIZES);
	table->root = open_relation(table, target->versioned->table);
	if (table->root->relation->rd_rel->relkind == RELKIND_PARTITIONED_TABLE)
	{
		table->router = makeNode(ModifyTableState);
		table->router->ps.state = table->root->state;
		table->router->operation = CMD_INSERT;
		table->router->resultRelInfo = table->root->result;
		table->router->rootResultRelInfo = table->root->result;
		table->routing = ExecSetupPartitionTupleRouting(table->root->state,
														table->root->relation);
	}
	writing->tables = lappend(writing->tables, table);
	return table;
}

/*
 * Returns the partition that a row belongs in, or the table if it has none.
 * The row's key decides, as it holds the partition key.
 */
OpenRelation *
relation_for_row(OpenTarget *table, const RowValues *row)
{
	OpenRelation *root = table->root;
	ResultRelInfo *found;

	if (table->routing == NULL)
		return root;
	ExecStoreAllNullTuple(root->new);
	for (int i = 0; i < table->target->layout->count; i++)
	{
		root->new->tts_values[root->positions[i] - 1] = row->values[i];
		root->new->tts_isnull[root->positions[i] - 1] = row->nulls[i];
	}
	ResetPerTupleExprContext(root->state);
	found = ExecFindPartition(table->router, root->result, table->routing,
							  root->new, root->state);
	return relation_by_oid(table, RelationGetRelid(found->ri_RelationDesc));
}

/* Closes a target's relations, which stay locked, and frees their state. */
void
close_target(OpenTarget *table)
{
	ListCell *cell;

	if (table->routing != NULL)
		ExecCleanupTupleRouting(table->router, table->routing);
	foreach(cell, table->relations)
	{
		OpenRelation *rel = lfirst(cell);

		ExecResetTupleTable(rel->state->es_tupleTable, false);
		ExecCloseIndices(rel->result);
		FreeExecutorState(rel->state);
		table_close(rel->relation, NoLock);
	}
	MemoryContextDelete(table->memory);
}
