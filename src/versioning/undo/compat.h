/*
 * compat.h
 *	  What differs between PostgreSQL 15 and 18 for undo.
 */
#ifndef MVBT_VERSIONING_UNDO_COMPAT_H
#define MVBT_VERSIONING_UNDO_COMPAT_H

#include "access/tableam.h"
#include "catalog/pg_namespace.h"
#include "executor/executor.h"

#include "core/compat.h"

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

#if PG_VERSION_NUM >= 160000
#define compat_may_use_schema(schema, role)                                    \
	(object_aclcheck(NamespaceRelationId, schema, role, ACL_USAGE) ==          \
	 ACLCHECK_OK)
#else
#define compat_may_use_schema(schema, role)                                    \
	(pg_namespace_aclcheck(schema, role, ACL_USAGE) == ACLCHECK_OK)
#endif

/* The table of a PgStat_TableStatus */
#if PG_VERSION_NUM >= 160000
#define compat_counted_table(status) ((status)->id)
#else
#define compat_counted_table(status) ((status)->t_id)
#endif

#endif
