/*
 * reparse.c
 *	  Noticing that a table's columns changed after a query was parsed, and
 *	  parsing it again.
 *
 * The parser reads the row type that a reader returns without a lock.  Once
 * locks.c has that lock, these functions tell whether the query still fits the
 * row type, and parse it again from its text if it does not.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "parser/analyze.h"
#include "parser/parser.h"
#include "parser/parsetree.h"
#include "parser/scanner.h"
#include "plpgsql.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "versioning/read/internal.h"

/* Has the column of a relation gone, or got another type than the node's? */
static bool
column_differs(Oid relid, AttrNumber number, const Node *node)
{
	HeapTuple tuple;
	Form_pg_attribute column;
	bool differs;

	if (!OidIsValid(relid) || number <= 0)
		return false;
	tuple = SearchSysCacheAttNum(relid, number);
	if (!HeapTupleIsValid(tuple))
		return true;
	column = (Form_pg_attribute) GETSTRUCT(tuple);
	differs = column->atttypid != exprType(node) ||
			  column->atttypmod != exprTypmod(node) ||
			  column->attcollation != exprCollation(node);
	ReleaseSysCache(tuple);
	return differs;
}

/* The relation whose rows a function in FROM returns, if it is a reader. */
static Oid
relation_read_by(const RangeTblFunction *function)
{
	return calls_reader(function->funcexpr)
			   ? get_typ_typrelid(exprType(function->funcexpr))
			   : InvalidOid;
}

static bool
var_is_stale(const Var *var, const RangeTblEntry *entry)
{
	int number = var->varattno;
	ListCell *cell;

	if (entry->rtekind == RTE_RELATION)
		return column_differs(entry->relid, var->varattno, (const Node *) var);
	foreach(cell, entry->functions)
	{
		RangeTblFunction *function = lfirst(cell);

		if (number <= function->funccolcount)
			return column_differs(relation_read_by(function),
								  (AttrNumber) number, (const Node *) var);
		number -= function->funccolcount;
	}
	return false;
}

/* "queries" holds the queries around the node, the innermost first. */
static bool
find_stale_type(Node *node, void *queries)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, find_stale_type,
								 lcons(node, list_copy(queries)),
								 QTW_IGNORE_JOINALIASES);
	if (IsA(node, Var))
	{
		Var *var = (Var *) node;
		int level = (int) var->varlevelsup;

		return level < list_length(queries) &&
			   var_is_stale(
				   var, rt_fetch(var->varno,
								 list_nth_node(Query, queries, level)->rtable));
	}
	if (IsA(node, FieldSelect))
	{
		FieldSelect *field = (FieldSelect *) node;

		if (column_differs(get_typ_typrelid(exprType((Node *) field->arg)),
						   field->fieldnum, node))
			return true;
	}
	return expression_tree_walker(node, find_stale_type, queries);
}

/*
 * Does the query use a column that has gone or has another type now?  Then it
 * must not run.  The caller holds locks on the tables whose past it reads.
 */
bool
has_stale_types(Query *query)
{
	return find_stale_type((Node *) query, NIL);
}

/* "first" is the place of the function's first column among the entry's. */
static bool
names_differ(const RangeTblEntry *entry, const RangeTblFunction *function,
			 int first)
{
	int aliases = entry->alias ? list_length(entry->alias->colnames) : 0;
	TupleDesc row;
	bool differ;

	if (!OidIsValid(relation_read_by(function)))
		return false;
	row = lookup_rowtype_tupdesc(exprType(function->funcexpr), -1);
	differ = row->natts != function->funccolcount;
	for (int i = 0; !differ && i < row->natts; i++)
	{
		Form_pg_attribute column = TupleDescAttr(row, i);

		differ =
			first + i >= aliases &&
			strcmp(strVal(list_nth(entry->eref->colnames, first + i)),
				   column->attisdropped ? "" : NameStr(column->attname)) != 0;
	}
	ReleaseTupleDesc(row);
	return differ;
}

/*
 * Has a reader in the query's own FROM list other columns, or other names for
 * them, than the parser saw?  Such a query could run, as a view does.
 */
bool
has_stale_names(const Query *query)
{
	ListCell *entry;
	ListCell *cell;

	foreach(entry, query->rtable)
	{
		int first = 0;

		foreach(cell, lfirst_node(RangeTblEntry, entry)->functions)
		{
			if (names_differ(lfirst(entry), lfirst(cell), first))
				return true;
			first += lfirst_node(RangeTblFunction, cell)->funccolcount;
		}
	}
	return false;
}

/* PL/pgSQL has grammars of its own for expressions and assignments. */
static RawParseMode
parse_mode(const ParseState *state)
{
	ParseState sample = {0};
	ParserSetupHook set_up;

	if (state->p_pre_columnref_hook == NULL)
		return RAW_PARSE_DEFAULT;
	set_up = (ParserSetupHook) load_external_function(
		"$libdir/plpgsql", "plpgsql_parser_setup", true, NULL);
	set_up(&sample, NULL);
	return state->p_pre_columnref_hook == sample.p_pre_columnref_hook
			   ? ((PLpgSQL_expr *) state->p_ref_hook_state)->parseMode
			   : RAW_PARSE_DEFAULT;
}

/* What the parser was given for the query, or NULL if that can't be told. */
static RawStmt *
find_source(const ParseState *state, const Query *query)
{
	ListCell *cell;

	foreach(cell, raw_parser(state->p_sourcetext, parse_mode(state)))
	{
		RawStmt *source = lfirst(cell);

		if (source->stmt_location != query->stmt_location ||
			source->stmt_len != query->stmt_len)
			continue;
		if (IsA(source->stmt, PrepareStmt))
			source->stmt = ((PrepareStmt *) source->stmt)->query;
		else if (IsA(source->stmt, ViewStmt))
			source->stmt = ((ViewStmt *) source->stmt)->query;
		else if (IsA(source->stmt, CopyStmt))
			source->stmt = ((CopyStmt *) source->stmt)->query;
		return source->stmt != NULL ? source : NULL;
	}
	return NULL;
}

/*
 * Replaces a statement that "state" has just parsed with a new parse of the
 * same text.  Returns false, and changes nothing, if it can't.
 */
bool
parse_again(ParseState *state, Query *query)
{
	RawStmt *source = find_source(state, query);
	ParseState *again;
	Query *fresh;

	if (source == NULL)
		return false;
	again = make_parsestate(NULL);
	again->p_sourcetext = state->p_sourcetext;
	again->p_queryEnv = state->p_queryEnv;
	again->p_pre_columnref_hook = state->p_pre_columnref_hook;
	again->p_post_columnref_hook = state->p_post_columnref_hook;
	again->p_paramref_hook = state->p_paramref_hook;
	again->p_coerce_param_hook = state->p_coerce_param_hook;
	again->p_ref_hook_state = state->p_ref_hook_state;
	fresh = transformTopLevelStmt(again, source);
	free_parsestate(again);
	if (fresh->commandType != query->commandType)
		return false;
	fresh->queryId = query->queryId;
	*query = *fresh;
	return true;
}

/*
 * Is the query one that a CREATE command has had parsed, to store it?  The
 * parser's hook is not told, so this goes by the statement's first word.
 */
bool
is_part_of_create(const ParseState *state, const Query *query)
{
	const char *text = state->p_sourcetext + Max(query->stmt_location, 0);
	core_yy_extra_type extra;
	core_yyscan_t scanner;
	core_YYSTYPE value;
	YYLTYPE start = 0;

	if (query->commandType != CMD_SELECT ||
		pg_strncasecmp(text, "select", 6) == 0)
		return false;

	/* The scanner skips comments. */
	scanner = scanner_init(text, &extra, &ScanKeywords, ScanKeywordTokens);
	core_yylex(&value, &start, scanner);
	scanner_finish(scanner);
	return pg_strncasecmp(text + start, "create", 6) == 0;
}
