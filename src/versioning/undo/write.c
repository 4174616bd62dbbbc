/*
 * write.c
 *	  Writing the rows of a plan, whatever triggers make of them.
 *
 * The rows go through the executor's routines, as those of COPY and of logical
 * replication do, and not through SQL.  Triggers, CHECK and NOT NULL apply as
 * to any write.  The differences are these:
 *
 * - A BEFORE trigger gets a copy of the row.  Of its changes we take those to
 *   ignored and omitted columns, and it can't skip the write.
 * - Unique, exclusion and foreign key constraints wait for checks.c.
 * - Rules don't apply, and identity columns can be written.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/namespace.h"
#include "catalog/pg_trigger.h"
#include "commands/trigger.h"
#include "executor/execPartition.h"
#include "executor/executor.h"
#include "executor/nodeModifyTable.h"
#include "miscadmin.h"
#include "rewrite/rewriteHandler.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/undo/undo.h"

/* A table or a partition that is open for writing. */
typedef struct OpenRelation
{
	Relation relation;
	EState *state;
	ResultRelInfo *result;
	RightsNeeded *rights;  /* holds the columns for UPDATE OF triggers */
	AttrNumber *positions; /* of the layout's columns */
	bool *is_fixed;		   /* by attribute: triggers can't change it */
	ExprState **defaults;  /* by attribute; NULL until the first insert */
	bool has_foreign_keys;
	TupleTableSlot *old;
	TupleTableSlot *new;
	TupleTableSlot *trigger_row; /* to BEFORE triggers */
} OpenRelation;

/* A target that the statement writes to. */
typedef struct OpenTarget
{
	const Target *target;
	Writing *writing;
	MemoryContext memory;
	OpenRelation *root;
	List *relations; /* the root among them */
	ModifyTableState *router;
	PartitionTupleRouting *routing;
	bool has_begun[WRITE_COUNT];
	TransitionCaptureState *transitions[WRITE_COUNT];
	int64 written;
} OpenTarget;

static const CmdType commands[WRITE_COUNT] = {CMD_DELETE, CMD_UPDATE,
											  CMD_INSERT};

static bool
is_user_trigger(const Trigger *trigger)
{
	return !trigger->tgisinternal &&
		   get_func_namespace(trigger->tgfoid) !=
			   get_namespace_oid(EXTENSION_SCHEMA, false);
}

/* On the table or its partitions, which the caller has locked. */
bool
has_user_triggers(Oid table)
{
	List *relations = lappend_oid(leaf_tables(table, NoLock), table);
	bool found = false;
	ListCell *cell;

	foreach(cell, relations)
	{
		Relation relation = table_open(lfirst_oid(cell), AccessShareLock);
		TriggerDesc *triggers = CopyTriggerDesc(relation->trigdesc);

		table_close(relation, NoLock);
		for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
			found |= is_user_trigger(&triggers->triggers[i]);
	}
	return found;
}

/* Changes the executor's own copy of the triggers. */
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

		/* Its change to the key does not count, so it leaves no partition. */
		trigger->tgisclone = false;

		/* Left to the first call, this would be in the memory of one row. */
		fmgr_info(trigger->tgfoid, &rel->result->ri_TrigFunctions[i]);
	}
}

static int
column_bit(int attribute_number)
{
	return attribute_number - FirstLowInvalidHeapAttributeNumber;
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

static OpenRelation *
relation_by_oid(OpenTarget *table, Oid relid)
{
	ListCell *cell;

	foreach(cell, table->relations)
		if (RelationGetRelid(((OpenRelation *) lfirst(cell))->relation) ==
			relid)
			return lfirst(cell);
	return open_relation(table, relid);
}

static OpenTarget *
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

/* The partition for a row.  The key decides, as it holds the partition key. */
static OpenRelation *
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

/* Before the statement's first write of a kind. */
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
 * Fetches a row that we hold locked, following *tid through the updates that
 * our transaction has made of it.  Returns false if it was deleted.
 */
bool
fetch_latest_version(Relation leaf, ItemPointer tid, TupleTableSlot *slot)
{
	TableScanDesc scan;

	if (table_tuple_fetch_row_version(leaf, tid, SnapshotSelf, slot))
		return true;
	CommandCounterIncrement();
	scan = table_beginscan_tid(leaf, SnapshotSelf);
	table_tuple_get_latest_tid(scan, tid);
	table_endscan(scan);
	return table_tuple_fetch_row_version(leaf, tid, SnapshotSelf, slot);
}

/* The same into part->old.  A trigger may have got at the row before us. */
static bool
fetch_old(OpenRelation *rel, ItemPointer tid)
{
	if (!fetch_latest_version(rel->relation, tid, rel->old))
		return false;
	slot_getallattrs(rel->old);
	rel->state->es_output_cid = GetCurrentCommandId(true);
	return true;
}

/* Leaves a slot ready to be changed in place. */
static void
copy_values(TupleTableSlot *to, TupleTableSlot *from)
{
	int count = from->tts_tupleDescriptor->natts;

	slot_getallattrs(from);
	ExecClearTuple(to);
	memcpy(to->tts_values, from->tts_values, sizeof(Datum) * count);
	memcpy(to->tts_isnull, from->tts_isnull, count);
	ExecStoreVirtualTuple(to);
}

/* Gives a column of part->new its wanted value. */
static void
put_back(const Target *target, OpenRelation *rel, const RowValues *row,
		 int column)
{
	const FormData_pg_attribute *attribute =
		&target->layout->columns[column].attribute;

	if (row->nulls[column] && target->has_lost_values[column])
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot put back a value of column \"%s\" of table \"%s\"",
				   NameStr(attribute->attname),
				   get_rel_name(target->versioned->table)),
			errdetail(
				"The history has NULL, which may stand for a value that a change of type could not convert."));
	if (row->nulls[column] &&
		get_typtype(attribute->atttypid) == TYPTYPE_DOMAIN)
		domain_check((Datum) 0, true, attribute->atttypid, NULL, NULL);
	rel->new->tts_values[rel->positions[column] - 1] = row->values[column];
	rel->new->tts_isnull[rel->positions[column] - 1] = row->nulls[column];
}

/*
 * Takes from what BEFORE triggers returned the columns that they may set.  One
 * that is new, has no default and needs a value is theirs too.
 */
static void
accept_trigger_changes(OpenRelation *rel)
{
	TupleDesc descriptor = RelationGetDescr(rel->relation);

	slot_getallattrs(rel->trigger_row);
	for (int i = 0; i < descriptor->natts; i++)
		if (!rel->is_fixed[i] || (rel->new->tts_isnull[i] &&
								  TupleDescAttr(descriptor, i)->attnotnull))
		{
			rel->new->tts_values[i] = rel->trigger_row->tts_values[i];
			rel->new->tts_isnull[i] = rel->trigger_row->tts_isnull[i];
		}
}

/* Computes the generated columns of part->new, and checks the row by itself. */
static void
complete_row(OpenRelation *rel)
{
	TupleConstr *constraints = RelationGetDescr(rel->relation)->constr;

	ExecMaterializeSlot(rel->new);
	rel->new->tts_tableOid = RelationGetRelid(rel->relation);
	if (constraints != NULL && constraints->has_generated_stored)
		ExecComputeStoredGenerated(rel->result, rel->state, rel->new,
								   CMD_INSERT);
	if (constraints != NULL)
		ExecConstraints(rel->result, rel->new, rel->state);
	if (rel->relation->rd_rel->relispartition)
		ExecPartitionCheck(rel->result, rel->new, rel->state, true);
}

/* Returns the indexes with a rival, for the deferrable ones' own triggers. */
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

/* The defaults of the columns that have no past, as the table has them. */
static void
prepare_defaults(OpenTarget *table, OpenRelation *rel)
{
	const Target *target = table->target;
	TupleDesc descriptor = RelationGetDescr(rel->relation);
	Relation root = table->root->relation;
	MemoryContext caller = MemoryContextSwitchTo(table->memory);
	List *known = NIL;

	for (int i = 0; i < target->layout->count; i++)
		if (!target->is_new[i])
			known = lappend_int(known, rel->positions[i] - 1);
	rel->defaults = palloc0(sizeof(ExprState *) * descriptor->natts);
	for (int i = 0; i < descriptor->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(descriptor, i);
		Node *value;

		if (attribute->attisdropped || attribute->attgenerated != '\0' ||
			list_member_int(known, i))
			continue;
		value =
			build_column_default(root, get_attnum(RelationGetRelid(root),
												  NameStr(attribute->attname)));
		if (value != NULL)
			rel->defaults[i] = ExecPrepareExpr((Expr *) value, rel->state);
		else if (get_typtype(attribute->atttypid) == TYPTYPE_DOMAIN)
			domain_check((Datum) 0, true, attribute->atttypid, NULL, NULL);
	}
	MemoryContextSwitchTo(caller);
}

static void
bring_back_row(OpenTarget *table, const RowValues *row)
{
	const Target *target = table->target;
	OpenRelation *rel = relation_for_row(table, row);
	TupleTableSlot *new = ExecStoreAllNullTuple(rel->new);

	if (rel->defaults == NULL)
		prepare_defaults(table, rel);
	for (int i = 0; i < new->tts_tupleDescriptor->natts; i++)
		if (rel->defaults[i] != NULL)
			new->tts_values[i] = ExecEvalExprSwitchContext(
				rel->defaults[i], GetPerTupleExprContext(rel->state),
				&new->tts_isnull[i]);
	for (int i = 0; i < target->layout->count; i++)
		if (!target->is_new[i] &&
			target->layout->columns[i].attribute.attgenerated == '\0')
			put_back(target, rel, row, i);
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

/*
 * Makes part->new of part->old and the wanted values, and returns the columns
 * that differ.  If a trigger has changed the row, its ignored columns are newer
 * than the plan's.
 */
static Bitmapset *
make_new_version(const Target *target, OpenRelation *rel, const RowValues *row,
				 bool was_changed)
{
	Bitmapset *changed = NULL;

	copy_values(rel->new, rel->old);
	for (int i = 0; i < target->layout->count; i++)
	{
		const Column *column = &target->layout->columns[i];
		int at = rel->positions[i] - 1;

		if (column->attribute.attgenerated != '\0' ||
			(column->ignored && was_changed) ||
			same_value(&column->attribute, row->values[i], row->nulls[i],
					   rel->old->tts_values[at], rel->old->tts_isnull[at]))
			continue;
		put_back(target, rel, row, i);
		changed = bms_add_member(changed, column_bit(at + 1));
	}
	return changed;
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
	changed = make_new_version(table->target, rel, &row->wanted,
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

/* AFTER triggers and the checks of unique values wait for statement_end(). */
void
statement_begin(Writing *writing)
{
	CommandCounterIncrement();
	writing->tables = NIL;
	writing->unique_values = new_row_store();
	AfterTriggerBeginQuery();
}

/*
 * Makes a plan's writes of one kind, to rows that the caller has locked.
 * Returns the number of inserts, updates and deletes that it took.
 */
int64
write_rows(Writing *writing, WritePlan *plan, WriteKind write)
{
	MemoryContext scratch;
	PlannedRow row;
	OpenTarget *table;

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
			bring_back_row(table, &row.wanted);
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

static void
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

void
statement_end(Writing *writing)
{
	EState *state = CreateExecutorState();
	ListCell *cell;

	run_unique_checks(writing->unique_values);
	foreach(cell, writing->tables)
		queue_statement_triggers(lfirst(cell));
	AfterTriggerEndQuery(state);
	ExecResetTupleTable(state->es_tupleTable, false);
	ExecCloseResultRelations(state);
	FreeExecutorState(state);
	foreach(cell, writing->tables)
		close_target(lfirst(cell));
}
