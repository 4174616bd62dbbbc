/*
 * compat.h
 *	  Everything that differs between PostgreSQL 15, 16, 17 and 18.
 *
 * No other file tests PG_VERSION_NUM.
 */
#ifndef MVBT_COMPAT_H
#define MVBT_COMPAT_H

#include "access/amapi.h"
#include "access/genam.h"
#include "access/nbtxlog.h"
#include "access/xact.h"
#include "catalog/pg_proc_d.h"
#include "commands/vacuum.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "parser/parse_relation.h"
#include "parser/parsetree.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "storage/shmem.h"
#include "utils/acl.h"
#include "utils/guc.h"
#include "utils/rel.h"

#if PG_VERSION_NUM < 150000
#error "mvbt needs PostgreSQL 15 or later"
#endif
#if !defined(HAVE_INT128) || SIZEOF_DATUM != 8
#error "mvbt needs a 64-bit platform"
#endif

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif
#if PG_VERSION_NUM >= 170000
#include "storage/dsm_registry.h"
#endif

#if PG_VERSION_NUM >= 180000
#define compat_vacuum_delay_point() vacuum_delay_point(false)
#else
#define compat_vacuum_delay_point() vacuum_delay_point()
#endif

#if PG_VERSION_NUM >= 160000
#define compat_owns_relation(relation, role)                                   \
	object_ownercheck(RelationRelationId, relation, role)
#define compat_may_execute(function, role)                                     \
	(object_aclcheck(ProcedureRelationId, function, role, ACL_EXECUTE) ==      \
	 ACLCHECK_OK)
#else
#define compat_owns_relation(relation, role) pg_class_ownercheck(relation, role)
#define compat_may_execute(function, role)                                     \
	(pg_proc_aclcheck(function, role, ACL_EXECUTE) == ACLCHECK_OK)
#endif

#if PG_VERSION_NUM >= 160000
#define compat_define_index(table, statement)                                  \
	DefineIndex(table, statement, InvalidOid, InvalidOid, InvalidOid, -1,      \
				false, false, true, false, true)
#else
#define compat_define_index(table, statement)                                  \
	DefineIndex(table, statement, InvalidOid, InvalidOid, InvalidOid, false,   \
				false, true, false, true)
#endif

#if PG_VERSION_NUM >= 170000
#define compat_in_autovacuum() AmAutoVacuumWorkerProcess()
#else
#define compat_in_autovacuum() IsAutoVacuumWorkerProcess()
#endif

/* Before 17 there are none in a parallel operation. */
#define compat_may_begin_subtransaction()                                      \
	(PG_VERSION_NUM >= 170000 || !IsInParallelMode())

/* From 16 on the planner matches a bare boolean to any index. */
#define COMPAT_NEEDS_BOOLEAN_CLAUSES (PG_VERSION_NUM < 160000)

#if PG_VERSION_NUM >= 180000
#define compat_pathkey_descends(key) ((key)->pk_cmptype == COMPARE_GT)
#else
#define compat_pathkey_descends(key)                                           \
	((key)->pk_strategy == BTGreaterStrategyNumber)
#endif

/* A path counts the nodes below it that a setting has disabled. */
static inline void
compat_inherit_disabled(Path *path, const Path *input)
{
#if PG_VERSION_NUM >= 180000
	path->disabled_nodes += input->disabled_nodes;
#endif
}

/* Set a path's cost to that of a sort alone, whatever enable_sort says. */
#if PG_VERSION_NUM >= 180000
#define compat_cost_sort(path, root, rows, width, kilobytes)                   \
	cost_sort(path, root, NIL, 0, 0, rows, width, 0, kilobytes, -1)
#else
#define compat_cost_sort(path, root, rows, width, kilobytes)                   \
	cost_sort(path, root, NIL, enable_sort ? 0 : -disable_cost, rows, width,   \
			  0, kilobytes, -1)
#endif

/* Plan a subquery in FROM, for all its rows. */
#if PG_VERSION_NUM >= 170000
#define compat_plan_subquery(root, query)                                      \
	subquery_planner((root)->glob, query, root, false, 0, NULL)
#else
#define compat_plan_subquery(root, query)                                      \
	subquery_planner((root)->glob, query, root, false, 0)
#endif

/* A path that scans a subquery for just its columns, in their order */
#if PG_VERSION_NUM >= 160000
#define compat_scan_of_subquery(root, rel, path)                               \
	((Path *) create_subqueryscan_path(root, rel, path, true, NIL, NULL))
#else
#define compat_scan_of_subquery(root, rel, path)                               \
	((Path *) create_subqueryscan_path(root, rel, path, NIL, NULL))
#endif

/* The members of an equivalence class, those of a partition among them */
static inline List *
compat_members_for(EquivalenceClass *class, RelOptInfo *rel)
{
#if PG_VERSION_NUM >= 180000
	EquivalenceMemberIterator iterator;
	EquivalenceMember *member;
	List *members = NIL;

	setup_eclass_member_iterator(&iterator, class, rel->relids);
	while ((member = eclass_member_iterator_next(&iterator)) != NULL)
		members = lappend(members, member);
	return members;
#else
	return class->ec_members;
#endif
}

/*
 * Under old_snapshot_threshold, VACUUM may remove what a snapshot still sees.
 * Fail if the snapshot, which may be NULL, is that old and the page is newer.
 */
#if PG_VERSION_NUM >= 170000
#define compat_test_old_snapshot(snapshot, index, buffer) ((void) 0)
#else
#define compat_test_old_snapshot(snapshot, index, buffer)                      \
	TestForOldSnapshot(snapshot, index, BufferGetPage(buffer))
#endif

/* What names a relation's file to the buffer manager */
#if PG_VERSION_NUM >= 160000
#define CompatFile RelFileLocator
#define compat_file(relation) ((relation)->rd_locator)
#else
#define CompatFile RelFileNode
#define compat_file(relation) ((relation)->rd_node)
#endif

/* Pin a buffer if it still holds the block. */
#define compat_pin_recent_buffer(relation, block, buffer)                      \
	ReadRecentBuffer(compat_file(relation), MAIN_FORKNUM, block, buffer)

/* For EXPLAIN's "Index Searches" */
#if PG_VERSION_NUM >= 180000
#define compat_count_search(scan)                                              \
	((scan)->instrument ? (void) (scan)->instrument->nsearches++ : (void) 0)
#else
#define compat_count_search(scan) ((void) 0)
#endif

/* The search path under which the server itself runs an index's expressions */
#if PG_VERSION_NUM >= 170000
#define compat_restrict_search_path() RestrictSearchPath()
#else
#define compat_restrict_search_path() ((void) 0)
#endif

/* Do ON CONFLICT and foreign keys take a unique index of any method? */
#define COMPAT_ANY_UNIQUE_INDEX_SERVES (PG_VERSION_NUM >= 180000)

#if PG_VERSION_NUM >= 170000
#define compat_array_length(root, array) estimate_array_length(root, array)
#else
#define compat_array_length(root, array) estimate_array_length(array)
#endif

#if PG_VERSION_NUM >= 180000
static inline StrategyNumber
compat_translate_comparison(CompareType comparison, Oid family)
{
	return comparison <= COMPARE_GT ? (StrategyNumber) comparison
									: InvalidStrategy;
}

/*
 * Let the server find our strategy for a comparison, but not the reverse.  With
 * amtranslatestrategy it would list our families beside the B-tree's for every
 * "=", and it chains equalities only if their lists match.  So any difference
 * between a family and its copy would change the plans of unrelated tables.
 */
static inline void
compat_order_as_btree(IndexAmRoutine *method)
{
	method->amconsistentequality = true;
	method->amconsistentordering = true;
	method->amtranslatecmptype = compat_translate_comparison;
}

/*
 * Defines the function by which a PERIOD foreign key finds the operators of an
 * exclusion constraint, given our strategies for "overlaps" on a range and on a
 * multirange, and for "within".
 */
#define COMPAT_PERIOD_TRANSLATION(name, overlaps, multi_overlaps, within)      \
	static StrategyNumber name(CompareType comparison, Oid family)             \
	{                                                                          \
		if (comparison == COMPARE_OVERLAP)                                     \
			return OidIsValid(get_opfamily_member(family, ANYMULTIRANGEOID,    \
												  ANYMULTIRANGEOID,            \
												  multi_overlaps))             \
					   ? (multi_overlaps)                                      \
					   : (overlaps);                                           \
		if (comparison == COMPARE_CONTAINED_BY)                                \
			return within;                                                     \
		return compat_translate_comparison(comparison, family);                \
	}
#define compat_serve_period_keys(method, name)                                 \
	((method)->amtranslatecmptype = (name))
#else
#define compat_order_as_btree(method) ((void) 0)
#define COMPAT_PERIOD_TRANSLATION(name, overlaps, multi_overlaps, within)
#define compat_serve_period_keys(method, name) ((void) 0)
#endif

/* Before 17 the server plans workers for the build of a B-tree only. */
#if PG_VERSION_NUM >= 170000
#define compat_allow_parallel_build(method)                                    \
	((method)->amcanbuildparallel = true)
#define compat_build_workers(heap, index, info) ((info)->ii_ParallelWorkers)
#else
#define compat_allow_parallel_build(method) ((void) 0)
#define compat_build_workers(heap, index, info)                                \
	plan_create_index_workers(RelationGetRelid(heap), RelationGetRelid(index))
#endif

/* What amestimateparallelscan is given, and where its space then is */
#if PG_VERSION_NUM >= 180000
#define COMPAT_PARALLEL_SCAN_PARAMETERS Relation index, int nkeys, int norderbys
#define compat_parallel_scan_offset(shared) ((shared)->ps_offset_am)
#elif PG_VERSION_NUM >= 170000
#define COMPAT_PARALLEL_SCAN_PARAMETERS int nkeys, int norderbys
#define compat_parallel_scan_offset(shared) ((shared)->ps_offset)
#else
#define COMPAT_PARALLEL_SCAN_PARAMETERS void
#define compat_parallel_scan_offset(shared) ((shared)->ps_offset)
#endif
#define compat_parallel_scan_state(scan)                                       \
	((void *) ((char *) (scan)->parallel_scan +                                \
			   compat_parallel_scan_offset((scan)->parallel_scan)))

/* Add a page to a fork and return it exclusively locked. */
static inline Buffer
compat_extend(Relation index, ForkNumber fork)
{
#if PG_VERSION_NUM >= 160000
	return ExtendBufferedRel(BMR_REL(index), fork, NULL, EB_LOCK_FIRST);
#else
	bool shared = !RELATION_IS_LOCAL(index) || IsInParallelMode();
	Buffer buffer;

	if (shared)
		LockRelationForExtension(index, ExclusiveLock);
	buffer = ReadBufferExtended(index, fork, P_NEW, RBM_ZERO_AND_LOCK, NULL);
	if (shared)
		UnlockRelationForExtension(index, ExclusiveLock);
	return buffer;
#endif
}

/* Add one page or up to so many, pinned and unlocked.  Returns how many. */
static inline uint32
compat_extend_by(Relation index, uint32 count, Buffer *buffers)
{
#if PG_VERSION_NUM >= 160000
	ExtendBufferedRelBy(BMR_REL(index), MAIN_FORKNUM, NULL, 0, count, buffers,
						&count);
	return count;
#else
	buffers[0] = compat_extend(index, MAIN_FORKNUM);
	LockBuffer(buffers[0], BUFFER_LOCK_UNLOCK);
	return 1;
#endif
}

/* With old_snapshot_threshold, a page may lose rows that a snapshot sees. */
#if PG_VERSION_NUM >= 170000
#define compat_prunes_early() false
#else
#define compat_prunes_early() (old_snapshot_threshold >= 0)
#endif

#if PG_VERSION_NUM >= 160000
#define compat_group_clause(root) ((root)->processed_groupClause)
#define compat_add_nulling(node, join)                                         \
	add_nulling_relids(node, (join)->syn_righthand,                            \
					   bms_make_singleton((int) (join)->ojrelid))
#define compat_join_equalities(root, all, outer, inner)                        \
	generate_join_implied_equalities(root, all, outer, inner, NULL)
#else
#define compat_group_clause(root) ((root)->parse->groupClause)
#define compat_add_nulling(node, join) (node)
#define compat_join_equalities generate_join_implied_equalities
#endif

/* Check the rights that a plan needs, as starting it would. */
#if PG_VERSION_NUM >= 160000
#define compat_check_rights(plan)                                              \
	ExecCheckPermissions((plan)->rtable, (plan)->permInfos, true)
#else
#define compat_check_rights(plan) ExecCheckRTPerms((plan)->rtable, true)
#endif

/* From 16 on, a set of relations names the outer joins among them too. */
#if PG_VERSION_NUM >= 160000
#define compat_without_join(relids, join)                                      \
	bms_del_member(relids, (int) (join)->ojrelid)
#else
#define compat_without_join(relids, join) (relids)
#endif

/* From 18 on, a column says whether grouping sets may have made it null. */
#if PG_VERSION_NUM >= 180000
#define compat_below_grouping(root, node)                                      \
	((root)->parse->hasGroupRTE                                                \
		 ? remove_nulling_relids(                                              \
			   node, bms_make_singleton((root)->group_rtindex), NULL)          \
		 : (node))
#else
#define compat_below_grouping(root, node) (node)
#endif

/*
 * The conditions of the query above under which it wants no more rows of a
 * window's partition.  Each is an OpExpr with a window function on one side.
 */
static inline List *
compat_run_conditions(const WindowClause *window, WindowFunc *call)
{
#if PG_VERSION_NUM >= 170000
	List *conditions = NIL;
	ListCell *cell;

	foreach(cell, call->runCondition)
	{
		const WindowFuncRunCondition *run = lfirst(cell);
		OpExpr *condition = makeNode(OpExpr);

		condition->opno = run->opno;
		condition->args = run->wfunc_left ? list_make2(call, run->arg)
										  : list_make2(run->arg, call);
		conditions = lappend(conditions, condition);
	}
	return conditions;
#else
	return window->runCondition;
#endif
}

/* Has a column of a planned table a valid NOT NULL constraint? */
#if PG_VERSION_NUM >= 170000
#define compat_column_not_null(root, table, attribute)                         \
	bms_is_member(attribute, (table)->notnullattnums)
#else
#define compat_column_not_null(root, table, attribute)                         \
	compat_attribute_not_null(planner_rt_fetch((table)->relid, root)->relid,   \
							  attribute)

static inline bool
compat_attribute_not_null(Oid table, AttrNumber attribute)
{
	Relation relation = RelationIdGetRelation(table);
	bool not_null =
		TupleDescAttr(RelationGetDescr(relation), attribute - 1)->attnotnull;

	RelationClose(relation);
	return not_null;
}
#endif

/* For a file that has included commands/explain.h: what 18 moved out of it */
#if PG_VERSION_NUM >= 180000 && defined(EXPLAIN_H)
#include "commands/explain_format.h"
#include "commands/explain_state.h"
#endif

/* Fill in the WAL record that cancels a standby's old snapshots. */
static inline void
compat_conflict_record(xl_btree_reuse_page *record, Relation index,
					   FullTransactionId horizon)
{
	memset(record, 0, sizeof(*record));
#if PG_VERSION_NUM >= 160000
	record->locator = index->rd_locator;
	record->snapshotConflictHorizon = horizon;
#else
	record->node = index->rd_node;
	record->latestRemovedFullXid = horizon;
#endif
}

#if PG_VERSION_NUM >= 180000
#define compat_index_beginscan(table, index, snapshot, key_count)              \
	index_beginscan(table, index, snapshot, NULL, key_count, 0)
#define compat_is_virtual(attribute)                                           \
	((attribute)->attgenerated == ATTRIBUTE_GENERATED_VIRTUAL)
#define compat_sets_expression(command) ((command)->subtype == AT_SetExpression)
#else
#define compat_index_beginscan(table, index, snapshot, key_count)              \
	index_beginscan(table, index, snapshot, key_count, 0)
#define compat_is_virtual(attribute) false
#define compat_sets_expression(command) false
#endif

/* Enter a row that was inserted into its table's indexes. */
#if PG_VERSION_NUM >= 160000
#define compat_index_new_row(target, slot, state)                              \
	ExecInsertIndexTuples(target, slot, state, false, false, NULL, NIL, false)
#else
#define compat_index_new_row(target, slot, state)                              \
	ExecInsertIndexTuples(target, slot, state, false, false, NULL, NIL)
#endif

/* Where a query says which rights it needs on one of its relations */
#if PG_VERSION_NUM >= 160000
typedef RTEPermissionInfo RightsNeeded;
#define compat_rights_needed(query, entry)                                     \
	getRTEPermissionInfo((query)->rteperminfos, entry)
#else
typedef RangeTblEntry RightsNeeded;
#define compat_rights_needed(query, entry) ((RangeTblEntry *) (entry))
#endif

static inline void
compat_take_range_table(Query *query, const ParseState *state)
{
	query->rtable = state->p_rtable;
#if PG_VERSION_NUM >= 160000
	query->rteperminfos = state->p_rteperminfos;
#endif
}

/* Is NOT NULL on a column known to hold?  From 18 on it can be NOT VALID. */
#if PG_VERSION_NUM >= 180000
#define compat_not_null_is_valid(table, number)                                \
	(TupleDescCompactAttr(RelationGetDescr(table), (number) -1)                \
		 ->attnullability == ATTNULLABLE_VALID)
#else
#define compat_not_null_is_valid(table, number) true
#endif

#if PG_VERSION_NUM >= 160000
#define compat_make_range(type, lower, upper)                                  \
	make_range(type, lower, upper, false, NULL)
#else
#define compat_make_range(type, lower, upper)                                  \
	make_range(type, lower, upper, false)
#endif

/* What ExecutorCheckPerms_hook is given; "needs" lists RightsNeeded. */
#if PG_VERSION_NUM >= 160000
#define COMPAT_CHECK_RIGHTS_PARAMETERS List *entries, List *needs, bool report
#define COMPAT_CHECK_RIGHTS_ARGUMENTS entries, needs, report
#define compat_may_use_schema(schema, role)                                    \
	(object_aclcheck(NamespaceRelationId, schema, role, ACL_USAGE) ==          \
	 ACLCHECK_OK)
#else
#define COMPAT_CHECK_RIGHTS_PARAMETERS List *needs, bool report
#define COMPAT_CHECK_RIGHTS_ARGUMENTS needs, report
#define compat_may_use_schema(schema, role)                                    \
	(pg_namespace_aclcheck(schema, role, ACL_USAGE) == ACLCHECK_OK)
#endif

/* What ExecutorRun is given */
#if PG_VERSION_NUM >= 180000
#define COMPAT_RUN_PARAMETERS                                                  \
	QueryDesc *query, ScanDirection direction, uint64 count
#define COMPAT_RUN_ARGUMENTS query, direction, count
#else
#define COMPAT_RUN_PARAMETERS                                                  \
	QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define COMPAT_RUN_ARGUMENTS query, direction, count, once
#endif

/* From 18 on, a query refers to what it groups by through an entry. */
#if PG_VERSION_NUM >= 180000
#define compat_grouped_columns(entry) ((entry)->groupexprs)
#else
#define compat_grouped_columns(entry) NIL
#endif

/* All that a query joins, as a placeholder names it. */
#if PG_VERSION_NUM >= 160000
#define compat_joined_relids(query)                                            \
	get_relids_in_jointree((Node *) (query)->jointree, true, false)
#else
#define compat_joined_relids(query)                                            \
	get_relids_in_jointree((Node *) (query)->jointree, false)
#endif

/* Does this session hold the lock or a stronger one? */
static inline bool
compat_relation_is_locked(Oid relid, LOCKMODE mode)
{
	LOCKTAG tag;

	SET_LOCKTAG_RELATION(tag, MyDatabaseId, relid);
#if PG_VERSION_NUM >= 170000
	return LockHeldByMe(&tag, mode, true);
#else
	while (mode <= MaxLockMode && !LockHeldByMe(&tag, mode))
		mode++;
	return mode <= MaxLockMode;
#endif
}

/* Does this session hold the lock in that very mode? */
static inline bool
compat_holds_lock(const LOCKTAG *tag, LOCKMODE mode)
{
#if PG_VERSION_NUM >= 170000
	return LockHeldByMe(tag, mode, false);
#else
	return LockHeldByMe(tag, mode);
#endif
}

/* For files that have included access/tableam.h and executor/executor.h */
#if defined(TABLEAM_H) && defined(EXECUTOR_H)

/* Gives an executor state a range table of one relation. */
static inline RightsNeeded *
compat_single_range_table(EState *state, RangeTblEntry *entry)
{
#if PG_VERSION_NUM >= 160000
	List *rights = NIL;

	addRTEPermissionInfo(&rights, entry);
#if PG_VERSION_NUM >= 180000
	ExecInitRangeTable(state, list_make1(entry), rights, bms_make_singleton(1));
#else
	ExecInitRangeTable(state, list_make1(entry), rights);
#endif
	return linitial(rights);
#else
	ExecInitRangeTable(state, list_make1(entry));
	return entry;
#endif
}

/* The last arguments of ExecBRUpdateTriggers() and ExecBRDeleteTriggers() */
#if PG_VERSION_NUM >= 180000
#define COMPAT_BEFORE_UPDATE_REST NULL, NULL, false
#define COMPAT_BEFORE_DELETE_REST NULL, NULL, NULL, false
#elif PG_VERSION_NUM >= 160000
#define COMPAT_BEFORE_UPDATE_REST NULL, NULL
#define COMPAT_BEFORE_DELETE_REST NULL, NULL, NULL
#else
#define COMPAT_BEFORE_UPDATE_REST NULL
#define COMPAT_BEFORE_DELETE_REST NULL
#endif

/* Which indexes need an entry for a row that was written */
#if PG_VERSION_NUM >= 160000
typedef TU_UpdateIndexes IndexesToUpdate;
#define COMPAT_ALL_INDEXES TU_All
#else
typedef bool IndexesToUpdate;
#define COMPAT_ALL_INDEXES true
#endif

/* Makes those entries.  Returns the indexes in which the row has a rival. */
static inline List *
compat_index_despite_rivals(ResultRelInfo *target, TupleTableSlot *slot,
							EState *state, IndexesToUpdate which)
{
#if PG_VERSION_NUM >= 160000
	if (which == TU_None)
		return NIL;
	return ExecInsertIndexTuples(target, slot, state, false, true, NULL, NIL,
								 which == TU_Summarizing);
#else
	if (!which)
		return NIL;
	return ExecInsertIndexTuples(target, slot, state, false, true, NULL, NIL);
#endif
}

/* The table of a PgStat_TableStatus */
#if PG_VERSION_NUM >= 160000
#define compat_counted_table(status) ((status)->id)
#else
#define compat_counted_table(status) ((status)->t_id)
#endif

#endif /* TABLEAM_H and EXECUTOR_H */

/* A few kilobytes that all sessions share, without preloading the library */
static inline void *
compat_shared_memory(const char *name, Size size, void (*init)(void *))
{
	bool found;

#if PG_VERSION_NUM >= 170000
	return GetNamedDSMSegment(name, size, init, &found);
#else
	void *memory;

	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	memory = ShmemInitStruct(name, size, &found);
	if (!found)
		init(memory);
	LWLockRelease(AddinShmemInitLock);
	return memory;
#endif
}

#endif /* MVBT_COMPAT_H */
