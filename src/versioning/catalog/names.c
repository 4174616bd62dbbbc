/*
 * names.c
 *	  Names for the objects that we make, and lists of column names.
 *
 * Such a list holds plain C strings, not String nodes.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "mb/pg_wchar.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "versioning/catalog/catalog.h"

/*
 * "base_suffix", with a number after the first attempt.  Where that is too
 * long, a hash stands for the end of the base, so that a name belongs
 * to one table whatever the order in which tables are versioned.
 */
char *
derived_name(const char *base, const char *suffix, int attempt)
{
	int length = (int) strlen(base);
	char *ending = attempt == 0 ? psprintf("_%s", suffix)
								: psprintf("_%s%d", suffix, attempt);

	if (length + strlen(ending) >= NAMEDATALEN)
	{
		ending =
			psprintf("_%08x%s",
					 hash_bytes((const unsigned char *) base, length), ending);
		length =
			pg_mbcliplen(base, length, NAMEDATALEN - 1 - (int) strlen(ending));
	}
	return psprintf("%.*s%s", length, base, ending);
}

/* The first derived_name() that no relation in the schema has. */
char *
free_relation_name(const char *base, const char *suffix, Oid schema)
{
	for (int attempt = 0;; attempt++)
	{
		char *name = derived_name(base, suffix, attempt);

		if (!OidIsValid(get_relname_relid(name, schema)))
			return name;
	}
}

/* Whether the list has the name. */
bool
has_name(List *names, const char *name)
{
	ListCell *cell;

	foreach(cell, names)
		if (strcmp(lfirst(cell), name) == 0)
			return true;
	return false;
}

/* Whether two lists have the same names, in the same order. */
bool
same_names(List *left, List *right)
{
	return strcmp(quoted_names(left, ""), quoted_names(right, "")) == 0;
}

/* The names as an SQL list, each after the prefix. */
char *
quoted_names(List *names, const char *prefix)
{
	StringInfoData list;
	ListCell *cell;

	initStringInfo(&list);
	foreach(cell, names)
		appendStringInfo(&list, "%s%s%s", list.len > 0 ? ", " : "", prefix,
						 quote_identifier(lfirst(cell)));
	return list.data;
}

/* The elements of a name[], each once.  A null among them is an error. */
List *
names_from_array(Datum array)
{
	List *names = NIL;
	Datum *elements;
	int count;

	deconstruct_array(DatumGetArrayTypeP(array), NAMEOID, NAMEDATALEN, false,
					  TYPALIGN_CHAR, &elements, NULL, &count);
	for (int i = 0; i < count; i++)
	{
		char *name = pstrdup(NameStr(*DatumGetName(elements[i])));

		if (!has_name(names, name))
			names = lappend(names, name);
	}
	return names;
}

/* The list as a name[]. */
Datum
names_to_array(List *names)
{
	Datum *elements = palloc(sizeof(Datum) * list_length(names));
	ListCell *cell;

	foreach(cell, names)
		elements[foreach_current_index(cell)] =
			DirectFunctionCall1(namein, CStringGetDatum(lfirst(cell)));
	return PointerGetDatum(construct_array(elements, list_length(names),
										   NAMEOID, NAMEDATALEN, false,
										   TYPALIGN_CHAR));
}

/* A list of OIDs as a regclass[]. */
Datum
regclass_array(List *oids)
{
	Datum *elements = palloc(sizeof(Datum) * list_length(oids));
	ListCell *cell;

	foreach(cell, oids)
		elements[foreach_current_index(cell)] =
			ObjectIdGetDatum(lfirst_oid(cell));
	return PointerGetDatum(construct_array(elements, list_length(oids),
										   REGCLASSOID, sizeof(Oid), true,
										   TYPALIGN_INT));
}

/*
 * The OIDs in a regclass[].  A null among them is an error about the argument.
 */
List *
regclass_list(Datum array, const char *argument)
{
	ArrayIterator elements =
		array_create_iterator(DatumGetArrayTypeP(array), 0, NULL);
	List *oids = NIL;
	Datum element;
	bool is_null;

	while (array_iterate(elements, &element, &is_null))
	{
		if (is_null)
			ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
					errmsg("%s must not contain nulls", argument));
		oids = lappend_oid(oids, DatumGetObjectId(element));
	}
	return oids;
}
