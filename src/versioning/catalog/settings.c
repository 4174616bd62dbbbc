/*
 * settings.c
 *	  Which tables are versioned, and how.
 *
 * One trigger on a table, the versioning trigger (mvbt_versioning), turns
 * versioning on and carries the settings, so that they are dumped, restored and
 * dropped with the table.  Its WHEN condition names the history and the
 * readers, which makes them dependencies that follow renames.  Its arguments
 * name columns.
 *
 * The owner of any table can write such a trigger.  It counts only if the
 * history's guard trigger (mvbt_guard) names the table in return.
 *
 * Nothing here locks a table.  A session caches the answers until any relcache
 * entry is invalidated, and callers get copies.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_trigger.h"
#include "funcapi.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"
#include "utils/varlena.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

/*
 * The format, the key, the ignored and the omitted columns, the interval and,
 * from format 2 on, whether indexes are mirrored
 */
#define SETTINGS_COUNT 6

/* One of our triggers, as pg_trigger has it. */
typedef struct TriggerRow
{
	Oid oid;
	Oid relid;
	List *objects;	 /* the OIDs in its WHEN condition */
	List *arguments; /* of strings */
} TriggerRow;

typedef struct CacheEntry
{
	Oid relid;
	Versioned *versioned; /* NULL if it is not */
	Oid guard_table;	  /* InvalidOid if it has no guard */
} CacheEntry;

static MemoryContext cache_context;
static HTAB *cache;
static bool cache_is_stale = true;

static void
invalidate_cache(Datum argument, Oid relid)
{
	cache_is_stale = true;
}

static bool
collect_objects(Node *node, void *objects)
{
	if (node == NULL)
		return false;
	if (IsA(node, Const))
	{
		Const *value = (Const *) node;

		if (!value->constisnull && (value->consttype == REGCLASSOID ||
									value->consttype == REGPROCEDUREOID))
			*(List **) objects = lappend_oid(
				*(List **) objects, DatumGetObjectId(value->constvalue));
	}
	return expression_tree_walker(node, collect_objects, objects);
}

static TriggerRow *
parse_trigger(HeapTuple tuple)
{
	Form_pg_trigger form = (Form_pg_trigger) GETSTRUCT(tuple);
	TriggerRow *row = palloc0(sizeof(TriggerRow));
	const char *argument = VARDATA(DatumGetByteaP(
		catalog_value(TriggerRelationId, tuple, Anum_pg_trigger_tgargs)));

	row->oid = form->oid;
	row->relid = form->tgrelid;
	collect_objects(
		catalog_expression(TriggerRelationId, tuple, Anum_pg_trigger_tgqual),
		&row->objects);
	for (int i = 0; i < form->tgnargs; i++, argument += strlen(argument) + 1)
		row->arguments = lappend(row->arguments, pstrdup(argument));
	return row;
}

/* The first trigger that calls the function, by its OID or by its table's. */
static TriggerRow *
find_trigger(AttrNumber column, Oid oid, const char *function_name)
{
	Oid function = extension_trigger_function(function_name);
	List *rows =
		catalog_rows(TriggerRelationId,
					 column == Anum_pg_trigger_oid ? TriggerOidIndexId
												   : TriggerRelidNameIndexId,
					 column, oid, NULL);
	ListCell *cell;

	foreach(cell, rows)
		if (((Form_pg_trigger) GETSTRUCT((HeapTuple) lfirst(cell)))->tgfoid ==
			function)
			return parse_trigger(lfirst(cell));
	return NULL;
}

/* The table that a relation's guard names, from the catalog. */
static Oid
read_guard(Oid relid)
{
	TriggerRow *guard =
		find_trigger(Anum_pg_trigger_tgrelid, relid, "guard_history");

	if (guard == NULL || list_length(guard->objects) != 1)
		return InvalidOid;
	return linitial_oid(guard->objects);
}

static Versioned *
parse_settings(const TriggerRow *row)
{
	Oid table = row->relid;
	Versioned *versioned = palloc0(sizeof(Versioned));

	versioned->has_format_1 =
		row->arguments != NIL && strcmp(linitial(row->arguments), "1") == 0;
	if (list_length(row->objects) != 1 + READER_COUNT ||
		list_length(row->arguments) !=
			SETTINGS_COUNT - versioned->has_format_1 ||
		(strcmp(linitial(row->arguments), SETTINGS_FORMAT) != 0 &&
		 !versioned->has_format_1) ||
		!SplitIdentifierString(lsecond(row->arguments), ',', &versioned->key) ||
		!SplitIdentifierString(lthird(row->arguments), ',',
							   &versioned->ignore) ||
		!SplitIdentifierString(lfourth(row->arguments), ',',
							   &versioned->omit) ||
		list_length(versioned->key) > INDEX_MAX_KEYS)
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"the versioning settings of table \"%s\" have an unknown format",
				get_rel_name(table)),
			errhint(
				"Drop its trigger mvbt_versioning, and call mvbt.enable_versioning() again."));

	versioned->table = table;
	versioned->trigger = row->oid;
	versioned->history = linitial_oid(row->objects);
	for (int i = 0; i < READER_COUNT; i++)
		versioned->readers[i] = list_nth_oid(row->objects, i + 1);
	if (*(char *) list_nth(row->arguments, 4) != '\0')
		versioned->partition_interval = list_nth(row->arguments, 4);
	versioned->mirrors_indexes = !versioned->has_format_1 &&
								 strcmp(llast(row->arguments), "mirror") == 0;
	return versioned;
}

/*
 * What a table's versioning trigger says, whether or not a guard agrees; NULL
 * if it has none.
 */
Versioned *
declared_settings(Oid table)
{
	TriggerRow *row =
		find_trigger(Anum_pg_trigger_tgrelid, table, "versioning");

	return row == NULL ? NULL : parse_settings(row);
}

/* Settings that we can't read are an error: else writes would go unrecorded. */
static Versioned *
read_settings(Oid table)
{
	TriggerRow *row =
		find_trigger(Anum_pg_trigger_tgrelid, table, "versioning");

	if (row == NULL || row->objects == NIL ||
		read_guard(linitial_oid(row->objects)) != table)
		return NULL;
	return parse_settings(row);
}

static List *
copy_names(List *names)
{
	List *copy = list_copy(names);
	ListCell *cell;

	foreach(cell, copy)
		lfirst(cell) = pstrdup(lfirst(cell));
	return copy;
}

static Versioned *
copy_settings(const Versioned *versioned)
{
	Versioned *copy;

	if (versioned == NULL)
		return NULL;
	copy = palloc(sizeof(Versioned));
	*copy = *versioned;
	copy->key = copy_names(versioned->key);
	copy->ignore = copy_names(versioned->ignore);
	copy->omit = copy_names(versioned->omit);
	if (versioned->partition_interval != NULL)
		copy->partition_interval = pstrdup(versioned->partition_interval);
	return copy;
}

static void
empty_cache(void)
{
	HASHCTL control = {.keysize = sizeof(Oid), .entrysize = sizeof(CacheEntry)};

	if (cache_context == NULL)
	{
		cache_context = AllocSetContextCreate(
			TopMemoryContext, "mvbt versioned tables", ALLOCSET_SMALL_SIZES);
		CacheRegisterRelcacheCallback(invalidate_cache, 0);
	}
	MemoryContextReset(cache_context);
	control.hcxt = cache_context;
	cache = hash_create("mvbt versioned tables", 16, &control,
						HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	cache_is_stale = false;
}

/* The entry lasts until the next call. */
static const CacheEntry *
entry_for(Oid relid)
{
	CacheEntry *entry;
	CacheEntry found = {relid};
	MemoryContext caller;

	if (cache_is_stale)
		empty_cache();
	entry = hash_search(cache, &relid, HASH_FIND, NULL);
	if (entry != NULL)
		return entry;

	if (relation_exists(relid) && class_row(relid).relhastriggers)
	{
		found.versioned = read_settings(relid);
		found.guard_table = read_guard(relid);
	}
	caller = MemoryContextSwitchTo(cache_context);
	found.versioned = copy_settings(found.versioned);
	MemoryContextSwitchTo(caller);
	return memcpy(hash_search(cache, &relid, HASH_ENTER, NULL), &found,
				  sizeof(found));
}

/* A copy of the table's settings, or NULL if it is not versioned. */
Versioned *
versioned_table(Oid relid)
{
	return copy_settings(entry_for(relid)->versioned);
}

/* The same for a table or any of its partitions. */
Versioned *
versioned_root(Oid relid)
{
	return versioned_table(partition_root(relid));
}

/*
 * The table that a relation's guard names, or InvalidOid.  A history, its
 * partitions and its coverage table have guards.
 */
Oid
table_named_by_guard(Oid relid)
{
	return entry_for(relid)->guard_table;
}

/*
 * The relation that has a trigger, if that is one of our guards or capture
 * triggers.  Otherwise InvalidOid.
 */
Oid
trigger_relation(Oid trigger)
{
	static const char *const functions[] = {"guard_history", "guard_truncate",
											"capture_truncate"};
	TriggerRow *row = NULL;

	for (size_t i = 0; row == NULL && i < lengthof(functions); i++)
		row = find_trigger(Anum_pg_trigger_oid, trigger, functions[i]);
	return row == NULL ? InvalidOid : row->relid;
}

/* The relations whose guards name the table, whoever owns them. */
List *
guarded_relations(Oid table)
{
	List *triggers =
		dependents_of(RelationRelationId, table, TriggerRelationId);
	List *relations = NIL;
	ListCell *cell;

	foreach(cell, triggers)
	{
		Oid relid = trigger_relation(lfirst_oid(cell));

		if (OidIsValid(relid) && table_named_by_guard(relid) == table)
			relations = lappend_oid(relations, relid);
	}
	return relations;
}

/* The settings of the table whose history this very relation is, or NULL. */
Versioned *
versioned_by_own_guard(Oid relid)
{
	Oid table = table_named_by_guard(relid);
	Versioned *versioned = OidIsValid(table) ? versioned_table(table) : NULL;

	return versioned != NULL && versioned->history == relid ? versioned : NULL;
}

/* The same for a history or any of its partitions. */
Versioned *
versioned_by_history(Oid relid)
{
	return versioned_by_own_guard(partition_root(relid));
}

/*
 * The settings that rest on a trigger, which is then a versioning trigger or
 * the guard of a history.  NULL for any other.
 */
Versioned *
versioned_by_trigger(Oid trigger)
{
	TriggerRow *row = find_trigger(Anum_pg_trigger_oid, trigger, "versioning");

	if (row != NULL)
		return versioned_table(row->relid);
	row = find_trigger(Anum_pg_trigger_oid, trigger, "guard_history");
	return row == NULL ? NULL : versioned_by_own_guard(row->relid);
}

/* The settings of all versioned tables, in the order of their OIDs. */
List *
versioned_tables(void)
{
	List *triggers = dependents_of(ProcedureRelationId,
								   extension_trigger_function("versioning"),
								   TriggerRelationId);
	List *tables = NIL;
	List *found = NIL;
	ListCell *cell;

	foreach(cell, triggers)
	{
		TriggerRow *row =
			find_trigger(Anum_pg_trigger_oid, lfirst_oid(cell), "versioning");

		if (row != NULL)
			tables = lappend_oid(tables, row->relid);
	}
	list_sort(tables, list_oid_cmp);
	list_deduplicate_oid(tables);
	foreach(cell, tables)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned != NULL)
			found = lappend(found, versioned);
	}
	return found;
}

/* The role as which a history is written. */
Oid
history_owner(const Versioned *versioned)
{
	return class_row(versioned->history).relowner;
}

/* Whether the table and its history have one owner. */
bool
owns_its_history(const Versioned *versioned)
{
	return class_row(versioned->table).relowner == history_owner(versioned);
}

/* Whether all of the table's readers exist, and the role owns them. */
bool
readers_belong_to(const Versioned *versioned, Oid role)
{
	bool belong = true;

	for (int i = 0; belong && i < READER_COUNT; i++)
	{
		HeapTuple tuple =
			SearchSysCache1(PROCOID, ObjectIdGetDatum(versioned->readers[i]));

		if (!HeapTupleIsValid(tuple))
			return false;
		belong = ((Form_pg_proc) GETSTRUCT(tuple))->proowner == role;
		ReleaseSysCache(tuple);
	}
	return belong;
}

/*
 * Fails unless one role owns the table, its history and its readers.  We act on
 * those with rights that the caller may lack.
 */
void
require_same_owner(const Versioned *versioned)
{
	if (!owns_its_history(versioned) ||
		!readers_belong_to(versioned, class_row(versioned->table).relowner))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"table \"%s\", its history and its functions must have the same owner",
				get_rel_name(versioned->table)));
}

/*
 * A new library meets the old release's catalog until the extension is
 * updated.  Whatever would write or read a history calls this first.
 */
void
require_updated_extension(void)
{
	Oid types[] = {REGCLASSOID, TSTZRANGEOID};

	if (!OidIsValid(
			extension_function("declare_complete", types, lengthof(types))))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"versioned tables cannot be used until the mvbt extension is updated"),
			errhint("Run ALTER EXTENSION mvbt UPDATE as a superuser."));
}

PG_FUNCTION_INFO_V1(mvbt_versioning_settings);

/* mvbt.versioning_settings(): a row for each versioned table. */
Datum
mvbt_versioning_settings(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	List *tables = versioned_tables();
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	foreach(cell, tables)
	{
		Versioned *versioned = lfirst(cell);
		const char *interval = versioned->partition_interval;
		Datum values[] = {ObjectIdGetDatum(versioned->table),
						  ObjectIdGetDatum(versioned->history),
						  names_to_array(versioned->key),
						  names_to_array(versioned->ignore),
						  names_to_array(versioned->omit),
						  interval ? CStringGetTextDatum(interval) : 0,
						  BoolGetDatum(versioned->mirrors_indexes)};
		bool nulls[lengthof(values)] = {[5] = interval == NULL};

		tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
	}
	return (Datum) 0;
}
