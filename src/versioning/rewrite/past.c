/*
 * past.c
 *	  Making a query read a versioned table as it was at a time.
 *
 * Time travel does that to the tables of a statement, and row policies to the
 * parent tables that they read (parents.c).  A parent has policies and parents
 * of its own, so the two call each other.  The query has been through the
 * rewriter: its views are expanded and its row policies attached.
 */
#include "postgres.h"

#include "access/table.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"

#include "core/compat.h"
#include "versioning/rewrite/internal.h"

/*
 * A target list for the table's columns, from the history; their names go to
 * *names.  Dropped columns keep their places; they and omitted ones are null.
 */
static List *
columns_from_history(const Versioned *versioned, Relation table, List **names)
{
	List *targets = NIL;

	for (int i = 0; i < RelationGetNumberOfAttributes(table); i++)
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(table), i);
		char *name =
			pstrdup(column->attisdropped ? "" : NameStr(column->attname));
		Node *value;

		if (column->attisdropped)
			value = (Node *) makeNullConst(INT4OID, -1, InvalidOid);
		else if (has_name(versioned->omit, name))
			value = (Node *) makeNullConst(column->atttypid, column->atttypmod,
										   column->attcollation);
		else
			value = (Node *) makeVar(
				1, require_column(versioned->history, name, column->atttypid),
				column->atttypid, column->atttypmod, column->attcollation, 0);
		targets = lappend(
			targets,
			makeTargetEntry((Expr *) value, (AttrNumber) (i + 1), name, false));
		*names = lappend(*names, makeString(name));
	}
	return targets;
}

/* A partition's past is the part of the history within today's bounds. */
static List *
within_partition(const Versioned *versioned, Oid part)
{
	Node *bounds = partition_bounds(part, versioned->table);
	Relation table;

	if (bounds == NULL)
		return NIL;
	table = table_open(versioned->table, AccessShareLock);
	bounds = map_to_history(bounds, 1, table, versioned->history, 1);
	table_close(table, NoLock);
	return list_make1(bounds);
}

/* A subquery for the range table entry of a versioned table or partition. */
static RangeTblEntry *
past_of(const Versioned *versioned, const RangeTblEntry *present, int varno,
		Oid role, Expr *time)
{
	Relation table = table_open(present->relid, AccessShareLock);
	Relation history = table_open(versioned->history, AccessShareLock);
	Query *query = select_from(history, role);
	RangeTblEntry *scan = linitial(query->rtable);
	RangeTblEntry *past = makeNode(RangeTblEntry);
	List *names = NIL;

	Assert(partition_root(present->relid) == versioned->table);
	time = copyObject(time);
	IncrementVarSublevelsUp((Node *) time, 1, 0);
	IncrementVarSublevelsUp((Node *) present->securityQuals, 1, 1);
	query->targetList = columns_from_history(versioned, table, &names);
	query->jointree->quals = (Node *) make_andclause(
		list_concat(lcons(coverage_qual_at(versioned, 1, time),
						  alive_at(versioned->history, 1, time)),
					within_partition(versioned, present->relid)));
	scan->tablesample = present->tablesample;
	scan->securityQuals = (List *) map_to_history(
		(Node *) present->securityQuals, varno, table, versioned->history, 1);
	query->hasSubLinks = checkExprHasSubLink((Node *) scan->securityQuals);
	IncrementVarSublevelsUp((Node *) scan->tablesample, 1, 0);

	past->rtekind = RTE_SUBQUERY;
	past->subquery = query;
	past->eref = makeAlias(present->eref->aliasname, names);
	past->lateral = present->tablesample != NULL;
	past->inFromCl = true;
	table_close(history, NoLock);
	table_close(table, NoLock);
	return past;
}

/*
 * Does the entry stand for the rows of a table?  With ONLY, a partitioned table
 * has none.
 */
bool
scans_table(const RangeTblEntry *entry)
{
	return entry->rtekind == RTE_RELATION &&
		   (entry->relkind == RELKIND_RELATION ||
			(entry->relkind == RELKIND_PARTITIONED_TABLE && entry->inh));
}

/*
 * Replaces the entry of a versioned table, or of one of its partitions, with a
 * subquery on the history.  The table's policies move into it, and read their
 * parents at the same time.  The old entry goes to the end of the range table,
 * for its privileges to be checked.  The time may use columns of outer queries
 * only.  Locks the table and then the history, in ACCESS SHARE mode.
 */
void
read_table_at(Query *query, int varno, Expr *time)
{
	RangeTblEntry *entry = rt_fetch(varno, query->rtable);
	Versioned *versioned = versioned_root(entry->relid);

	Assert(scans_table(entry) && versioned != NULL);
	read_parents_at(query, varno, time);
	lfirst(list_nth_cell(query->rtable, varno - 1)) =
		past_of(versioned, entry, varno,
				compat_rights_needed(query, entry)->checkAsUser, time);
	entry->securityQuals = NIL;
	entry->tablesample = NULL;
	query->rtable = lappend(query->rtable, entry);
}

/* Adds the addresses of the conditions that AND and OR combine. */
static List *
add_terms(List *terms, List *conditions)
{
	ListCell *cell;

	foreach(cell, conditions)
		if (is_andclause(lfirst(cell)) || is_orclause(lfirst(cell)))
			terms = add_terms(terms, ((BoolExpr *) lfirst(cell))->args);
		else
			terms = lappend(terms, &lfirst(cell));
	return terms;
}

/*
 * The terms of a table's policies, as addresses at which they can be replaced
 */
static List *
policy_terms(Query *query, int varno)
{
	return add_terms(NIL, rt_fetch(varno, query->rtable)->securityQuals);
}

/*
 * Do the policies of the versioned table at that place in a rewritten query
 * read a parent?  Fails where find_parents() does.
 */
bool
policies_read_parents(Query *query, int varno)
{
	List *terms = policy_terms(query, varno);
	ListCell *term;

	foreach(term, terms)
		if (list_length(find_parents(query, varno, *(Node **) lfirst(term))) >
			1)
			return true;
	return false;
}

static void
read_parent_at(Oid policy_table, const TableUse *parent, Expr *time)
{
	require_parent_history(policy_table, parent);
	time = copyObject(time);
	IncrementVarSublevelsUp((Node *) time, parent->depth, 0);
	if (scans_table(rt_fetch(parent->varno, parent->query->rtable)))
		read_table_at(parent->query, parent->varno, time);
}

/*
 * Makes those policies read their parents as they were at a time, under the
 * parents' own policies, or fails.  The time is an expression at the level of
 * the query.
 */
void
read_parents_at(Query *query, int varno, Expr *time)
{
	List *terms = policy_terms(query, varno);
	Oid policy_table = rt_fetch(varno, query->rtable)->relid;
	ListCell *term;
	ListCell *cell;

	foreach(term, terms)
	{
		Node **condition = lfirst(term);
		List *tables = find_parents(query, varno, *condition);

		if (list_length(tables) == 1)
			continue;
		for_each_from(cell, tables, 1)
			read_parent_at(policy_table, lfirst(cell), time);
		*condition = in_as_exists(*condition);
	}
}
