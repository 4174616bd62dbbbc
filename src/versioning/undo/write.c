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
typedef struct Part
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
	TupleTableSlot *offered; /* to BEFORE triggers */
} Part;

/* A target that the statement writes to. */
typedef struct Table
{
	const Target *target;
	Writing *writing;
	MemoryContext memory;
	Part *root;
	List *parts; /* the root among them */
	ModifyTableState *router;
	PartitionTupleRouting *routing;
	bool has_begun[WRITE_COUNT];
	TransitionCaptureState *transitions[WRITE_COUNT];
	int64 written;
} Table;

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
	List *parts = lappend_oid(leaf_tables(table, NoLock), table);
	bool found = false;
	ListCell *cell;

	foreach(cell, parts)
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
choose_triggers(Part *part, bool fires_triggers)
{
	TriggerDesc *triggers = part->result->ri_TrigDesc;

	for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
	{
		Trigger *trigger = &triggers->triggers[i];

		if (RI_FKey_trigger_type(trigger->tgfoid) != RI_TRIGGER_NONE)
		{
			part->has_foreign_keys = true;
			trigger->tgenabled = TRIGGER_DISABLED;
		}
		else if (!fires_triggers && is_user_trigger(trigger))
			trigger->tgenabled = TRIGGER_DISABLED;

		if (!TRIGGER_FOR_BEFORE(trigger->tgtype))
			continue;

		/* Its change to the key does not count, so it leaves no partition. */
		trigger->tgisclone = false;

		/* Left to the first call, this would be in the memory of one row. */
		fmgr_info(trigger->tgfoid, &part->result->ri_TrigFunctions[i]);
	}
}

static int
column_bit(int attribute_number)
{
	return attribute_number - FirstLowInvalidHeapAttributeNumber;
}

static Part *
open_part(Table *table, Oid relid)
{
	const Layout *layout = table->target->layout;
	Part *part = MemoryContextAllocZero(table->memory, sizeof(Part));
	MemoryContext caller = MemoryContextSwitchTo(table->memory);
	RangeTblEntry *entry = makeNode(RangeTblEntry);
	TupleDesc descriptor;

	part->relation = table_open(relid, RowExclusiveLock);
	descriptor = RelationGetDescr(part->relation);
	entry->rtekind = RTE_RELATION;
	entry->relid = relid;
	entry->relkind = part->relation->rd_rel->relkind;
	entry->rellockmode = RowExclusiveLock;
	part->state = CreateExecutorState();
	part->state->es_snapshot = GetActiveSnapshot();
	part->rights = compat_single_range_table(part->state, entry);
	part->result = makeNode(ResultRelInfo);
	InitResultRelInfo(part->result, part->relation, 1, NULL, 0);
	choose_triggers(part, table->writing->fires_triggers);
	if (entry->relkind == RELKIND_RELATION)
		ExecOpenIndices(part->result, false);

	/* Transition tables hold rows in the root's form. */
	if (table->root != NULL)
		part->result->ri_ChildToRootMap = convert_tuples_by_name(
			descriptor, RelationGetDescr(table->root->relation));
	part->result->ri_ChildToRootMapValid = true;

	/* The executor decides once which generated columns need computing. */
	part->rights->updatedCols =
		bms_add_range(NULL, column_bit(1), column_bit(descriptor->natts));
	ExecGetAllUpdatedCols(part->result, part->state);

	part->positions = layout_positions(layout, part->relation);
	part->is_fixed = palloc0(sizeof(bool) * descriptor->natts);
	for (int i = 0; i < layout->count; i++)
		part->is_fixed[part->positions[i] - 1] = !layout->columns[i].ignored;
	part->old = table_slot_create(part->relation, &part->state->es_tupleTable);
	part->new = table_slot_create(part->relation, &part->state->es_tupleTable);
	part->offered =
		table_slot_create(part->relation, &part->state->es_tupleTable);
	table->parts = lappend(table->parts, part);
	MemoryContextSwitchTo(caller);
	return part;
}

static Part *
part_of(Table *table, Oid relid)
{
	ListCell *cell;

	foreach(cell, table->parts)
		if (RelationGetRelid(((Part *) lfirst(cell))->relation) == relid)
			return lfirst(cell);
	return open_part(table, relid);
}

static Table *
table_of(Writing *writing, const Target *target)
{
	Table *table;
	ListCell *cell;

	foreach(cell, writing->tables)
		if (((Table *) lfirst(cell))->target == target)
			return lfirst(cell);
	table = palloc0(sizeof(Table));
	table->target = target;
	table->writing = writing;
	table->memory = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt undo table", ALLOCSET_DEFAULT_SIZES);
	table->root = open_part(table, target->versioned->table);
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
static Part *
part_for(Table *table, const RowValues *row)
{
	Part *root = table->root;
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
	return part_of(table, RelationGetRelid(found->ri_RelationDesc));
}

/* Even an owner can give up a privilege. */
static void
require_privilege(Oid table, Write write)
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
begin_writes(Table *table, Write write)
{
	Part *root = table->root;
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
fetch_old(Part *part, ItemPointer tid)
{
	if (!fetch_latest_version(part->relation, tid, part->old))
		return false;
	slot_getallattrs(part->old);
	part->state->es_output_cid = GetCurrentCommandId(true);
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
put_back(const Target *target, Part *part, const RowValues *row, int column)
{
	const FormData_pg_attribute *attribute =
		&target->layout->columns[column].attribute;

	if (row->nulls[column] && target->has_losses[column])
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
	part->new->tts_values[part->positions[column] - 1] = row->values[column];
	part->new->tts_isnull[part->positions[column] - 1] = row->nulls[column];
}

/*
 * Takes from what BEFORE triggers returned the columns that they may set.  One
 * that is new, has no default and needs a value is theirs too.
 */
static void
accept_offer(Part *part)
{
	TupleDesc descriptor = RelationGetDescr(part->relation);

	slot_getallattrs(part->offered);
	for (int i = 0; i < descriptor->natts; i++)
		if (!part->is_fixed[i] || (part->new->tts_isnull[i] &&
								   TupleDescAttr(descriptor, i)->attnotnull))
		{
			part->new->tts_values[i] = part->offered->tts_values[i];
			part->new->tts_isnull[i] = part->offered->tts_isnull[i];
		}
}

/* Computes the generated columns of part->new, and checks the row by itself. */
static void
complete_row(Part *part)
{
	TupleConstr *constraints = RelationGetDescr(part->relation)->constr;

	ExecMaterializeSlot(part->new);
	part->new->tts_tableOid = RelationGetRelid(part->relation);
	if (constraints != NULL && constraints->has_generated_stored)
		ExecComputeStoredGenerated(part->result, part->state, part->new,
								   CMD_INSERT);
	if (constraints != NULL)
		ExecConstraints(part->result, part->new, part->state);
	if (part->relation->rd_rel->relispartition)
		ExecPartitionCheck(part->result, part->new, part->state, true);
}

/* Returns the indexes with a rival, for the deferrable ones' own triggers. */
static List *
index_row(Table *table, Part *part, IndexesToUpdate which)
{
	ResultRelInfo *result = part->result;
	List *rivals =
		compat_index_despite_rivals(result, part->new, part->state, which);

	for (int i = 0; rivals != NIL && i < result->ri_NumIndices; i++)
	{
		Form_pg_index index = result->ri_IndexRelationDescs[i]->rd_index;

		if (index->indimmediate && list_member_oid(rivals, index->indexrelid))
			postpone_unique_check(table->writing->unique_values,
								  index->indrelid, &part->new->tts_tid,
								  index->indexrelid);
	}
	return rivals;
}

static void
note_write(Table *table, Part *part, ItemPointer old, ItemPointer new)
{
	if (part->has_foreign_keys)
		postpone_foreign_keys(table->writing->foreign_keys,
							  RelationGetRelid(part->relation), old, new);
	table->written++;
	ResetPerTupleExprContext(part->state);
}

static void
delete_row(Table *table, Part *part, ItemPointer tid)
{
	TriggerDesc *triggers = part->result->ri_TrigDesc;
	EPQState unused = {0}; /* as the row is locked */

	begin_writes(table, WRITE_DELETE);
	CheckCmdReplicaIdentity(part->relation, CMD_DELETE);
	if (!fetch_old(part, tid))
		return;
	if (triggers != NULL && triggers->trig_delete_before_row)
	{
		ExecBRDeleteTriggers(part->state, &unused, part->result, tid, NULL,
							 COMPAT_BEFORE_DELETE_REST);
		if (!fetch_old(part, tid))
			return;
	}
	simple_table_tuple_delete(part->relation, tid, part->state->es_snapshot);
	ExecARDeleteTriggers(part->state, part->result, tid, NULL,
						 table->transitions[WRITE_DELETE], false);
	note_write(table, part, tid, NULL);
}

/* Inserts part->new. */
static void
insert_new(Table *table, Part *part)
{
	TriggerDesc *triggers = part->result->ri_TrigDesc;

	begin_writes(table, WRITE_INSERT);
	if (triggers != NULL && triggers->trig_insert_before_row)
	{
		copy_values(part->offered, part->new);
		if (ExecBRInsertTriggers(part->state, part->result, part->offered))
			accept_offer(part);
	}
	complete_row(part);
	simple_table_tuple_insert(part->relation, part->new);
	ExecARInsertTriggers(part->state, part->result, part->new,
						 index_row(table, part, COMPAT_ALL_INDEXES),
						 table->transitions[WRITE_INSERT]);
	note_write(table, part, NULL, &part->new->tts_tid);
}

/* The defaults of the columns that have no past, as the table has them. */
static void
prepare_defaults(Table *table, Part *part)
{
	const Target *target = table->target;
	TupleDesc descriptor = RelationGetDescr(part->relation);
	Relation root = table->root->relation;
	MemoryContext caller = MemoryContextSwitchTo(table->memory);
	List *known = NIL;

	for (int i = 0; i < target->layout->count; i++)
		if (!target->is_new[i])
			known = lappend_int(known, part->positions[i] - 1);
	part->defaults = palloc0(sizeof(ExprState *) * descriptor->natts);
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
			part->defaults[i] = ExecPrepareExpr((Expr *) value, part->state);
		else if (get_typtype(attribute->atttypid) == TYPTYPE_DOMAIN)
			domain_check((Datum) 0, true, attribute->atttypid, NULL, NULL);
	}
	MemoryContextSwitchTo(caller);
}

static void
bring_back_row(Table *table, const RowValues *row)
{
	const Target *target = table->target;
	Part *part = part_for(table, row);
	TupleTableSlot *new = ExecStoreAllNullTuple(part->new);

	if (part->defaults == NULL)
		prepare_defaults(table, part);
	for (int i = 0; i < new->tts_tupleDescriptor->natts; i++)
		if (part->defaults[i] != NULL)
			new->tts_values[i] = ExecEvalExprSwitchContext(
				part->defaults[i], GetPerTupleExprContext(part->state),
				&new->tts_isnull[i]);
	for (int i = 0; i < target->layout->count; i++)
		if (!target->is_new[i] &&
			target->layout->columns[i].attribute.attgenerated == '\0')
			put_back(target, part, row, i);
	insert_new(table, part);
}

/* Moves part->new, which was at "tid", to another partition. */
static void
move_row(Table *table, Part *part, ItemPointer tid, Part *to)
{
	TupleConversionMap *map = convert_tuples_by_name(
		RelationGetDescr(part->relation), RelationGetDescr(to->relation));

	ExecMaterializeSlot(part->new);
	delete_row(table, part, tid);
	if (map != NULL)
		execute_attr_map_slot(map->attrMap, part->new, to->new);
	else
		copy_values(to->new, part->new);
	insert_new(table, to);
}

/*
 * Makes part->new of part->old and the wanted values, and returns the columns
 * that differ.  If a trigger has changed the row, its ignored columns are newer
 * than the plan's.
 */
static Bitmapset *
make_new_version(const Target *target, Part *part, const RowValues *row,
				 bool was_changed)
{
	Bitmapset *changed = NULL;

	copy_values(part->new, part->old);
	for (int i = 0; i < target->layout->count; i++)
	{
		const Column *column = &target->layout->columns[i];
		int at = part->positions[i] - 1;

		if (column->attribute.attgenerated != '\0' ||
			(column->ignored && was_changed) ||
			same_value(&column->attribute, row->values[i], row->nulls[i],
					   part->old->tts_values[at], part->old->tts_isnull[at]))
			continue;
		put_back(target, part, row, i);
		changed = bms_add_member(changed, column_bit(at + 1));
	}
	return changed;
}

static void
update_row(Table *table, Part *part, const PlannedRow *row)
{
	TriggerDesc *triggers = part->result->ri_TrigDesc;
	Bitmapset *all_columns = part->rights->updatedCols;
	Part *to = part_for(table, &row->wanted);
	ItemPointerData planned = row->tid;
	ItemPointerData tid = row->tid;
	EPQState unused = {0}; /* as the row is locked */
	IndexesToUpdate indexes;
	Bitmapset *changed;
	bool exists = true;

	begin_writes(table, WRITE_UPDATE);
	CheckCmdReplicaIdentity(part->relation, CMD_UPDATE);
	if (!fetch_old(part, &tid))
		return;
	changed = make_new_version(table->target, part, &row->wanted,
							   !ItemPointerEquals(&tid, &planned));
	if (changed == NULL)
		return;
	if (to != part)
	{
		move_row(table, part, &tid, to);
		return;
	}

	part->rights->updatedCols = changed;
	if (triggers != NULL && triggers->trig_update_before_row)
	{
		copy_values(part->offered, part->new);
		if (ExecBRUpdateTriggers(part->state, &unused, part->result, &tid, NULL,
								 part->offered, COMPAT_BEFORE_UPDATE_REST))
			accept_offer(part);
		ExecMaterializeSlot(part->new);
		exists = fetch_old(part, &tid);
	}
	if (exists)
	{
		complete_row(part);
		simple_table_tuple_update(part->relation, &tid, part->new,
								  part->state->es_snapshot, &indexes);
		ExecARUpdateTriggers(part->state, part->result, NULL, NULL, &tid, NULL,
							 part->new, index_row(table, part, indexes),
							 table->transitions[WRITE_UPDATE], false);
		note_write(table, part, &tid, &part->new->tts_tid);
	}
	part->rights->updatedCols = all_columns;
}

/* AFTER triggers and the checks of unique values wait for statement_end(). */
void
statement_begin(Writing *writing)
{
	CommandCounterIncrement();
	writing->tables = NIL;
	writing->unique_values = checks_begin();
	AfterTriggerBeginQuery();
}

/*
 * Makes a plan's writes of one kind, to rows that the caller has locked.
 * Returns the number of inserts, updates and deletes that it took.
 */
int64
write_rows(Writing *writing, WritePlan *plan, Write write)
{
	MemoryContext scratch;
	PlannedRow row;
	Table *table;

	if (tuplestore_tuple_count(plan->rows[write]) == 0)
		return 0;
	table = table_of(writing, plan->target);
	table->written = 0;
	scratch = AllocSetContextCreate(table->memory, "mvbt undo row",
									ALLOCSET_DEFAULT_SIZES);
	tuplestore_rescan(plan->rows[write]);
	while (plan_next(plan, write, &row))
	{
		MemoryContext caller = MemoryContextSwitchTo(scratch);

		if (write == WRITE_DELETE)
			delete_row(table, part_of(table, row.leaf), &row.tid);
		else if (write == WRITE_UPDATE)
			update_row(table, part_of(table, row.leaf), &row);
		else
			bring_back_row(table, &row.wanted);
		MemoryContextSwitchTo(caller);
		MemoryContextReset(scratch);
	}
	return table->written;
}

static void
queue_statement_triggers(Table *table)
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
close_table(Table *table)
{
	ListCell *cell;

	if (table->routing != NULL)
		ExecCleanupTupleRouting(table->router, table->routing);
	foreach(cell, table->parts)
	{
		Part *part = lfirst(cell);

		ExecResetTupleTable(part->state->es_tupleTable, false);
		ExecCloseIndices(part->result);
		FreeExecutorState(part->state);
		table_close(part->relation, NoLock);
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
		close_table(lfirst(cell));
}
