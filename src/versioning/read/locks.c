/*
 * locks.c
 *	  Making a query on the past lock the table before its history.
 *
 * ALTER TABLE locks the table, then the history, and changes both and the
 * readers.  The server takes no lock for a function in FROM: it parses the
 * query against the table's row type, fetches the body, and only then locks the
 * history.  So we lock the table, at the first of three chances:
 *
 * - After parsing. A query that is out of date by then is parsed again.
 * - When a cached query or plan is used. It has a range table entry for the
 *   table, ahead of the history's, which is never scanned and needs no rights.
 * - When a reader is about to be inlined. That covers views, and a session that
 *   had not loaded the library. It is too late to parse again, so a query that
 *   is out of date fails.
 */
#include "postgres.h"

#include "access/transam.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "nodes/supportnodes.h"
#include "rewrite/rewriteManip.h"
#include "storage/lmgr.h"
#include "tcop/utility.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/read/internal.h"

/* The name of the range table entries that are there only for their lock. */
#define LOCK_ALIAS "*VERSIONED*"

/* A query or subquery that reads the past of a table. */
typedef struct PastRead
{
	Query *query;
	Oid table;
	bool is_direct; /* it names the history, not a reader */
} PastRead;

/* The state of a walk through a statement */
typedef struct LockSearch
{
	Query *query;  /* the one being looked through */
	List *reads;   /* found so far */
	bool is_stale; /* it must be parsed again */
} LockSearch;

/* The relation whose rows a reader returns, whole or as old_row and new_row. */
static Oid
relation_returned(const FuncExpr *call)
{
	Oid relid = get_typ_typrelid(call->funcresulttype);
	TupleDesc outputs;

	if (OidIsValid(relid) ||
		get_func_result_type(call->funcid, NULL, &outputs) !=
			TYPEFUNC_COMPOSITE)
		return relid;
	for (int i = 0; i < outputs->natts; i++)
		if (strcmp(NameStr(TupleDescAttr(outputs, i)->attname), "new_row") == 0)
			relid = get_typ_typrelid(TupleDescAttr(outputs, i)->atttypid);
	return relid;
}

/* versioned_by_history(), after a quick test that most relations fail */
static Versioned *
versioned_if_history(Oid relid)
{
	if (relid < FirstNormalObjectId ||
		get_attnum(relid, "sys_to") == InvalidAttrNumber)
		return NULL;
	return versioned_by_history(relid);
}

/* Locks a reader's table and returns it, or InvalidOid if it has none. */
static Oid
lock_for_reader(const FuncExpr *call)
{
	Oid table = relation_returned(call);
	Versioned *versioned = versioned_if_history(table);

	if (versioned != NULL)
		table = versioned->table;
	if (OidIsValid(table))
		LockRelationOid(table, AccessShareLock);
	return table;
}

/* Does this session have the relation open? */
static bool
is_in_use(Oid relid)
{
	Relation relation = RelationIdGetRelation(relid);
	bool is_used = relation->rd_refcnt > 1;

	RelationClose(relation);
	return is_used;
}

/*
 * Locks the table for a query that has locked the history, or a partition of
 * it.  Whoever is in the way may want the history next, so we release that
 * while we wait, unless the session has it open.  Returns whether we waited.
 */
static bool
lock_out_of_order(Oid table, Oid history)
{
	LOCKTAG tag;
	int holds = 0;

	if (ConditionalLockRelationOid(table, AccessShareLock))
		return false;
	SET_LOCKTAG_RELATION(tag, MyDatabaseId, history);
	if (!is_in_use(history))
		while (compat_holds_lock(&tag, AccessShareLock) &&
			   LockRelease(&tag, AccessShareLock, false))
			holds++;
	LockRelationOid(table, AccessShareLock);
	while (holds-- > 0)
		LockRelationOid(history, AccessShareLock);
	return true;
}

static bool
has_lock_entry(const Query *query, Oid table)
{
	ListCell *cell;

	foreach(cell, query->rtable)
	{
		RangeTblEntry *entry = lfirst(cell);

		if (entry->relid == table && !entry->inFromCl &&
			strcmp(entry->eref->aliasname, LOCK_ALIAS) == 0)
			return true;
	}
	return false;
}

/*
 * Adds a range table entry that makes a cached query or plan lock the table.
 * It passes for a view's, which the server too keeps only for its lock, so that
 * no row policy is attached to it.  A reader's history comes into the range
 * table later; to be ahead of one that is there, the entry goes first.
 */
static void
add_lock_entry(Query *query, Oid table, bool goes_first)
{
	RangeTblEntry *entry = makeNode(RangeTblEntry);

	entry->rtekind = RTE_RELATION;
	entry->relid = table;
	entry->relkind = RELKIND_VIEW;
	entry->rellockmode = AccessShareLock;
	entry->eref = makeAlias(LOCK_ALIAS, NIL);
	if (goes_first && query->commandType == CMD_SELECT)
	{
		OffsetVarNodes((Node *) query, 1, 0);
		query->rtable = lcons(entry, query->rtable);
	}
	else
		query->rtable = lappend(query->rtable, entry);
}

static void
note_read(LockSearch *search, Oid table, bool is_direct)
{
	PastRead *read = palloc(sizeof(PastRead));

	*read = (PastRead){search->query, table, is_direct};
	if (OidIsValid(table))
		search->reads = lappend(search->reads, read);
}

/* Finds where a query reads the past, and locks those tables. */
static bool
lock_tables(Node *node, void *context)
{
	LockSearch *search = context;

	if (node == NULL)
		return false;
	if (IsA(node, Query))
	{
		Query *outer = search->query;

		search->query = (Query *) node;
		query_tree_walker(search->query, lock_tables, search,
						  QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_JOINALIASES);
		search->query = outer;
		return false;
	}
	if (IsA(node, RangeTblEntry))
	{
		RangeTblEntry *entry = (RangeTblEntry *) node;
		Versioned *versioned = versioned_if_history(entry->relid);

		if (versioned != NULL && entry->rellockmode == AccessShareLock)
		{
			search->is_stale |=
				lock_out_of_order(versioned->table, entry->relid);
			note_read(search, versioned->table, true);
		}
		return false;
	}
	if (calls_reader(node))
		note_read(search, lock_for_reader((FuncExpr *) node), false);
	if (calls_set_function(node))
		search->is_stale |= !SearchSysCacheExists1(
			PROCOID, ObjectIdGetDatum(((FuncExpr *) node)->funcid));
	return expression_tree_walker(node, lock_tables, search);
}

/* Locks the tables whose past a statement reads, and sees if it is stale. */
static LockSearch
lock_for_statement(Query *statement)
{
	Query *query = statement->commandType == CMD_UTILITY
					   ? UtilityContainsQuery(statement->utilityStmt)
					   : statement;
	LockSearch search = {0};
	ListCell *cell;

	lock_tables((Node *) query, &search);
	if (search.is_stale || search.reads == NIL)
		return search;
	search.is_stale = has_stale_types(query);
	foreach(cell, search.reads)
		search.is_stale |= has_stale_names(((PastRead *) lfirst(cell))->query);
	return search;
}

static void
refuse_stale_query(void)
{
	ereport(
		ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
		errmsg(
			"a versioned table was altered while a query on its past was being prepared"),
		errhint("Run the query again."));
}

/*
 * Locks, in ACCESS SHARE mode, each table whose past a newly parsed statement
 * reads, and gives the query range table entries that repeat those locks.  If
 * the statement has gone stale meanwhile, replaces *query with a new parse, or
 * fails.  Called from post_parse_analyze_hook for every statement.
 */
void
lock_tables_of_query(ParseState *state, Query *query)
{
	LockSearch search = {0};
	ListCell *cell;

	/* Our own commands have taken their locks. */
	if (!in_own_command())
		search = lock_for_statement(query);
	if (search.is_stale)
	{
		if (!parse_again(state, query))
			refuse_stale_query();
		search = lock_for_statement(query);
	}

	/* The query of a view is stored, and must stay as the user wrote it. */
	if (search.reads != NIL && !is_part_of_create(state, query))
		foreach(cell, search.reads)
		{
			PastRead *read = lfirst(cell);

			if (read->is_direct || !has_lock_entry(read->query, read->table))
				add_lock_entry(read->query, read->table, read->is_direct);
		}
}

PG_FUNCTION_INFO_V1(mvbt_reader_support);

/*
 * The readers' planner support function.  The planner asks it to simplify a
 * call before it fetches the body, which is our chance to lock the table.  It
 * never simplifies anything.
 */
Datum
mvbt_reader_support(PG_FUNCTION_ARGS)
{
	SupportRequestSimplify *request =
		(SupportRequestSimplify *) PG_GETARG_POINTER(0);
	PlannerInfo *root;
	Oid table;

	if (!IsA(request, SupportRequestSimplify))
		PG_RETURN_POINTER(NULL);
	root = request->root;
	table = lock_for_reader(request->fcall);
	if (!SearchSysCacheExists1(PROCOID,
							   ObjectIdGetDatum(request->fcall->funcid)))
		refuse_stale_query();

	/* With simple_rel_array built, this is a second call, and too late. */
	if (!OidIsValid(table) || root == NULL || root->parse == NULL ||
		root->simple_rel_array != NULL || has_lock_entry(root->parse, table))
		PG_RETURN_POINTER(NULL);
	if (has_stale_types(root->parse))
		refuse_stale_query();
	add_lock_entry(root->parse, table, false);
	PG_RETURN_POINTER(NULL);
}

/*
 * Locks the table, in ACCESS SHARE mode, for a query on its history that is
 * being planned.  The caller's lock on the history is given up during any wait,
 * to avoid a deadlock with ALTER TABLE, and is held again on return.  Fails if
 * the wait has left the query stale.
 */
void
lock_before_history(Query *query, const Versioned *versioned)
{
	Assert(compat_relation_is_locked(versioned->history, AccessShareLock));
	if (lock_out_of_order(versioned->table, versioned->history) &&
		has_stale_types(query))
		refuse_stale_query();
}

/*
 * If the entry is a history's, locks its table in ACCESS SHARE mode, unless
 * that means waiting.  Called from set_rel_pathlist_hook for every relation.
 *
 * A history may be read through a view, or before the library is loaded.
 * Without the table's lock, ALTER TABLE could come between this query and the
 * transaction's next one on the table.
 */
void
lock_table_if_free(RelOptInfo *rel, RangeTblEntry *entry)
{
	Versioned *versioned;

	if (rel->reloptkind == RELOPT_BASEREL && entry->rtekind == RTE_RELATION &&
		!in_own_command() &&
		(versioned = versioned_if_history(entry->relid)) != NULL)
		ConditionalLockRelationOid(versioned->table, AccessShareLock);
}
