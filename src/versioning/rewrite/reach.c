/*
 * reach.c
 *	  Whether a function that a policy calls may read a table.
 *
 * The catalogs don't say what the body of a function reads.  So its text is
 * searched for the table's name, and so are the views and functions that it
 * names, in whichever schema.  That errs towards yes.  A body that can't be
 * searched, because it is compiled or runs EXECUTE, may read anything.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "miscadmin.h"
#include "parser/scanner.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "versioning/rewrite/internal.h"

typedef struct Search
{
	Oid table;		 /* not a partition */
	List *relations; /* the names that have been followed */
	List *functions;
} Search;

static bool text_reaches(Search *search, const char *text);

static bool
function_reaches(Search *search, HeapTuple tuple)
{
	Form_pg_proc row = (Form_pg_proc) GETSTRUCT(tuple);
	bool is_null;
	Datum body;

	if (row->oid < FirstNormalObjectId || row->prolang == INTERNALlanguageId)
		return false;
	if (row->prolang != SQLlanguageId &&
		strcmp(get_language_name(row->prolang, false), "plpgsql") != 0)
		return row->provolatile != PROVOLATILE_IMMUTABLE;

	SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_prosqlbody, &is_null);
	body = is_null
			   ? SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_prosrc, &is_null)
			   : OidFunctionCall1(F_PG_GET_FUNCTION_SQLBODY,
								  ObjectIdGetDatum(row->oid));
	return text_reaches(search, TextDatumGetCString(body));
}

static bool
named_function_reaches(Search *search, const char *name)
{
	CatCList *functions =
		SearchSysCacheList1(PROCNAMEARGSNSP, CStringGetDatum(name));
	bool reaches = false;

	for (int i = 0; !reaches && i < functions->n_members; i++)
		reaches = function_reaches(search, &functions->members[i]->tuple);
	ReleaseSysCacheList(functions);
	return reaches;
}

static bool
relation_reaches(Search *search, const FormData_pg_class *row)
{
	if (row->oid < FirstNormalObjectId)
		return false;
	if (row->relkind == RELKIND_VIEW || row->relkind == RELKIND_MATVIEW)
		return text_reaches(
			search, TextDatumGetCString(OidFunctionCall1(
						F_PG_GET_VIEWDEF_OID, ObjectIdGetDatum(row->oid))));
	return partition_root(row->oid) == search->table;
}

static bool
named_relation_reaches(Search *search, const char *name)
{
	List *rows = catalog_rows_equal(RelationRelationId, ClassNameNspIndexId,
									Anum_pg_class_relname, F_NAMEEQ,
									CStringGetDatum(name));
	ListCell *cell;

	foreach(cell, rows)
		if (relation_reaches(
				search, (Form_pg_class) GETSTRUCT((HeapTuple) lfirst(cell))))
			return true;
	return false;
}

/* The names, keywords, commas, dots and so on in SQL or PL/pgSQL. */
static List *
tokens_in(const char *text)
{
	core_yy_extra_type state;
	core_yyscan_t scanner =
		scanner_init(text, &state, &ScanKeywords, ScanKeywordTokens);
	core_YYSTYPE value;
	YYLTYPE position;
	List *tokens = NIL;

	state.escape_string_warning = false;
	while (core_yylex(&value, &position, scanner) != 0)
	{
		unsigned char first = text[position];

		/* The scanner gives a string for each token that begins like this. */
		if (isalpha(first) || first == '_' || first == '"' ||
			IS_HIGHBIT_SET(first))
			tokens = lappend(tokens, pnstrdup(value.str, NAMEDATALEN - 1));
		else
			tokens = lappend(tokens, pnstrdup(text + position, 1));
	}
	scanner_finish(scanner);
	return tokens;
}

/* A column often has the name of a table, but seldom stands where one may. */
static bool
may_name_table(List *tokens, int position)
{
	static const char *const before[] = {
		"from", "join", "only", "table", "update", "into", "using", ",", "("};

	while (position >= 2 && strcmp(list_nth(tokens, position - 1), ".") == 0)
		position -= 2;
	for (int i = 0; position > 0 && i < (int) lengthof(before); i++)
		if (strcmp(list_nth(tokens, position - 1), before[i]) == 0)
			return true;
	return false;
}

/* Adds the name to the list, and returns whether it was not there yet. */
static bool
is_new(List **names, char *name)
{
	if (has_name(*names, name))
		return false;
	*names = lappend(*names, name);
	return true;
}

static bool
text_reaches(Search *search, const char *text)
{
	List *tokens = tokens_in(text);
	ListCell *cell;

	check_stack_depth();
	foreach(cell, tokens)
	{
		char *token = lfirst(cell);

		if (strcmp(token, "execute") == 0 ||
			(may_name_table(tokens, foreach_current_index(cell)) &&
			 is_new(&search->relations, token) &&
			 named_relation_reaches(search, token)) ||
			(is_new(&search->functions, token) &&
			 named_function_reaches(search, token)))
			return true;
	}
	return false;
}

/*
 * May the function read the table, or any table of its partition tree?  False
 * is certain, and true is not.
 */
bool
function_may_read(Oid function, Oid table)
{
	Search search = {partition_root(table)};
	HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	bool reaches;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for function %u", function);
	reaches = function_reaches(&search, tuple);
	ReleaseSysCache(tuple);
	return reaches;
}

/* The same for the query of a view, materialized or not. */
bool
view_may_read(Oid view, Oid table)
{
	Search search = {partition_root(table)};
	FormData_pg_class row = class_row(view);

	return relation_reaches(&search, &row);
}
