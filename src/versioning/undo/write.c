/*
 * write.c
 *	  Writing the rows of a plan, whatever triggers make of them.
 *
 * The rows go through the executor's routines, as those of COPY and of logical
 * replication do, and not through SQL.  Triggers, CHECK and NOT NULL apply as
 * to any write.  The differences are these:
 *
 * - A BEFORE trigger gets a copy of the row. Of its changes we take those to
 *   ignored and omitted columns, and it can't skip the write.
 * - Unique, exclusion and foreign key constraints wait for checks.c.
 * - Rules don't apply, and identity columns can be written.
 *
 * The writes between statement_begin() and statement_end() count as one
 * statement, even if they go to several tables.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "versioning/undo/relations.h"

static const CmdType commands[WRITE_COUNT] = {CMD_DELETE, CMD_UPDATE,
											  CMD_INSERT};

/* Even an owner can give up a privilege. */
static void
require_privilege(Oid table, WriteKind write)
{
	static const AclMode modes[WRITE_COUNT] = {ACL_DELETE, ACL_UPDATE,
											   ACL_INSERT};

	if (pg_class_aclcheck(table, GetUserId(), modes[write]) != ACLCHECK_OK &&
		pg_attribute_aclcheck_all(table, GetUserId(), modes[write],
								  ACLMASK_ALL) != ACLCHECK_OK)
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE, get_rel_name(table));
}

/* Before a statement's first write of a kind: privileges, statement triggers */
static void
begin_writes(OpenTarget *table, WriteKind write)
{
	OpenRelation *root = table->root;
	Oid relid = RelationGetRelid(root->relation);
	MemoryContext caller;

	if (table->has_begun[write])
		return;
	table->has_begun[write] = true;
	require_privilege(relid, write);
	caller = MemoryContextSwitchTo(table->memory);
	table->transitions[write] = MakeTransitionCaptureState(
		root->result->ri_TrigDesc, relid, commands[write]);
	if (write == WRITE_DELETE)
		ExecBSDeleteTriggers(root->state, root->result);
	else if (write == WRITE_UPDATE)
		ExecBSUpdateTriggers(root->state, root->result);
	else
		ExecBSInsertTriggers(root->state, root->result);
	MemoryContextSwitchTo(caller);
}

/*
 * Fetches a row's latest version into rel->old: a trigger may have changed it.
 * Returns false if it was deleted.
 */
static bool
fetch_old(OpenRelation *rel, ItemPointer tid)
{
	if (!fetch_latest_version(rel->relation, tid, rel->old))
		return false;
	slot_getallattrs(rel->old);
	rel->state->es_output_cid = GetCurrentCommandId(true);
	return true;
}

/*
 * Makes the index entries of rel->new, even where they conflict.  Returns the
 * indexes with a conflict, for the deferrable ones' own triggers.
 */
static List *
index_row(OpenTarget *table, OpenRelation *rel, IndexesToUpdate which)
{
	ResultRelInfo *result = rel->result;
	List *conflicts =
		compat_index_despite_rivals(result, rel->new, rel->state, which);

	for (int i = 0; conflicts != NIL && i < result->ri_NumIndices; i++)
	{
		Form_pg_index index = result->ri_IndexRelationDescs[i]->rd_index;

		if (index->indimmediate &&
			list_member_oid(conflicts, index->indexrelid))
			postpone_unique_check(table->writing->unique_values,
								  index->indrelid, &rel->new->tts_tid,
								  index->indexrelid);
	}
	return conflicts;
}

static void
note_write(OpenTarget *table, OpenRelation *rel, ItemPointer old,
		   ItemPointer new)
{
	if (rel->has_foreign_keys)
		postpone_foreign_keys(table->writing->foreign_keys,
							  RelationGetRelid(rel->relation), old, new);
	table->written++;
	ResetPerTupleExprContext(rel->state);
}

static void
delete_row(OpenTarget *table, OpenRelation *rel, ItemPointer tid)
{
	TriggerDesc *triggers = rel->result->ri_TrigDesc;
	EPQState unused = {0}; /* as the row is locked */

	begin_writes(table, WRITE_DELETE);
	CheckCmdReplicaIdentity(rel->relation, CMD_DELETE);
	if (!fetch_old(rel, tid))
		return;
	if (triggers != NULL && triggers->trig_delete_before_row)
	{
		ExecBRDeleteTriggers(rel->state, &unused, rel->result, tid, NULL,
							 COMPAT_BEFORE_DELETE_REST);
		if (!fetch_old(rel, tid))
			return;
	}
	simple_table_tuple_delete(rel->relation, tid, rel->state->es_snapshot);
	ExecARDeleteTriggers(rel->state, rel->result, tid, NULL,
						 table->transitions[WRITE_DELETE], false);
	note_write(table, rel, tid, NULL);
}

/* Inserts part->new. */
static void
insert_new(OpenTarget *table, OpenRelation *rel)
{
	TriggerDesc *triggers = rel->result->ri_TrigDesc;

	begin_writes(table, WRITE_INSERT);
	if (triggers != NULL && triggers->trig_insert_before_row)
	{
		copy_values(rel->trigger_row, rel->new);
		if (ExecBRInsertTriggers(rel->state, rel->result, rel->trigger_row))
			accept_trigger_changes(rel);
	}
	complete_row(rel);
	simple_table_tuple_insert(rel->relation, rel->new);
	ExecARInsertTriggers(rel->state, rel->result, rel->new,
						 index_row(table, rel, COMPAT_ALL_INDEXES),
						 table->transitions[WRITE_INSERT]);
	note_write(table, rel, NULL, &rel->new->tts_tid);
}

static void
insert_planned_row(OpenTarget *table, const RowValues *row)
{
	OpenRelation *rel = relation_for_row(table, row);

	make_inserted_row(table, rel, row);
	insert_new(table, rel);
}

/* Moves part->new, which was at "tid", to another partition. */
static void
move_row(OpenTarget *table, OpenRelation *rel, ItemPointer tid,
		 OpenRelation *to)
{
	TupleConversionMap *map = convert_tuples_by_name(
		RelationGetDescr(rel->relation), RelationGetDescr(to->relation));

	ExecMaterializeSlot(rel->new);
	delete_row(table, rel, tid);
	if (map != NULL)
		execute_attr_map_slot(map->attrMap, rel->new, to->new);
	else
		copy_values(to->new, rel->new);
	insert_new(table, to);
}

static void
update_row(OpenTarget *table, OpenRelation *rel, const PlannedRow *row)
{
	TriggerDesc *triggers = rel->result->ri_TrigDesc;
	Bitmapset *all_columns = rel->rights->updatedCols;
	OpenRelation *to = relation_for_row(table, &row->wanted);
	ItemPointerData planned = row->tid;
	ItemPointerData tid = row->tid;
	EPQState unused = {0}; /* as the row is locked */
	IndexesToUpdate indexes;
	Bitmapset *changed;
	bool exists = true;

	begin_writes(table, WRITE_UPDATE);
	CheckCmdReplicaIdentity(rel->relation, CMD_UPDATE);
	if (!fetch_old(rel, &tid))
		return;
	changed = make_updated_row(table->target, rel, &row->wanted,
							   !ItemPointerEquals(&tid, &planned));
	if (changed == NULL)
		return;
	if (to != rel)
	{
		move_row(table, rel, &tid, to);
		return;
	}

	rel->rights->updatedCols = changed;
	if (triggers != NULL && triggers->trig_update_before_row)
	{
		copy_values(rel->trigger_row, rel->new);
		if (ExecBRUpdateTriggers(rel->state, &unused, rel->result, &tid, NULL,
								 rel->trigger_row, COMPAT_BEFORE_UPDATE_REST))
			accept_trigger_changes(rel);
		ExecMaterializeSlot(rel->new);
		exists = fetch_old(rel, &tid);
	}
	if (exists)
	{
		complete_row(rel);
		simple_table_tuple_update(rel->relation, &tid, rel->new,
								  rel->state->es_snapshot, &indexes);
		ExecARUpdateTriggers(rel->state, rel->result, NULL, NULL, &tid, NULL,
							 rel->new, index_row(table, rel, indexes),
							 table->transitions[WRITE_UPDATE], false);
		note_write(table, rel, &tid, &rel->new->tts_tid);
	}
	rel->rights->updatedCols = all_columns;
}

/*
 * Begins a statement.  The caller has set "fires_triggers" and "foreign_keys",
 * and must end it with statement_end(), in the same subtransaction.
 */
void
statement_begin(Writing *writing)
{
	Assert(writing->foreign_keys != NULL);
	CommandCounterIncrement();
	writing->tables = NIL;
	writing->unique_values = new_row_store();
	AfterTriggerBeginQuery();
}

/*
 * Makes a plan's writes of one kind, within a statement, to rows that
 * plan_lock() has locked.  Returns the number of inserts, updates and deletes
 * that it took, in which a move to another partition counts twice.
 */
int64
write_rows(Writing *writing, WritePlan *plan, WriteKind write)
{
	MemoryContext scratch;
	PlannedRow row;
	OpenTarget *table;

	Assert(compat_relation_is_locked(plan->target->versioned->table,
									 RowExclusiveLock));
	if (tuplestore_tuple_count(plan->rows[write]) == 0)
		return 0;
	table = open_target(writing, plan->target);
	table->written = 0;
	scratch = AllocSetContextCreate(table->memory, "mvbt undo row",
									ALLOCSET_DEFAULT_SIZES);
	tuplestore_rescan(plan->rows[write]);
	while (plan_next(plan, write, &row))
	{
		MemoryContext caller = MemoryContextSwitchTo(scratch);

		if (write == WRITE_DELETE)
			delete_row(table, relation_by_oid(table, row.leaf), &row.tid);
		else if (write == WRITE_UPDATE)
			update_row(table, relation_by_oid(table, row.leaf), &row);
		else
			insert_planned_row(table, &row.wanted);
		MemoryContextSwitchTo(caller);
		MemoryContextReset(scratch);
	}
	return table->written;
}

static void
queue_statement_triggers(OpenTarget *table)
{
	EState *state = table->root->state;
	ResultRelInfo *result = table->root->result;

	if (table->has_begun[WRITE_DELETE])
		ExecASDeleteTriggers(state, result, table->transitions[WRITE_DELETE]);
	if (table->has_begun[WRITE_UPDATE])
		ExecASUpdateTriggers(state, result, table->transitions[WRITE_UPDATE]);
	if (table->has_begun[WRITE_INSERT])
		ExecASInsertTriggers(state, result, table->transitions[WRITE_INSERT]);
}

/*
 * Ends a statement: checks unique and exclusion constraints, fires the AFTER
 * triggers, and closes the tables, which stay locked.
 */
void
statement_end(Writing *writing)
{
	EState *state = CreateExecutorState();
	ListCell *cell;

	run_unique_checks(writing->unique_values);
	foreach(cell, writing->tables)
		queue_statement_triggers(lfirst(cell));
	fire_after_triggers(state);
	foreach(cell, writing->tables)
		close_target(lfirst(cell));
}
