/*
 * convert.c
 *	  Converting the past when a column gets another type.
 *
 * The history's column is converted as the table's was.  A first pass tries
 * that on every version.  If any value would not come back as it was, the old
 * ones are kept in a column of their own (kept.c).  One that can't be converted
 * at all becomes null, so that the past never stands in a migration's way.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/transam.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parse_coerce.h"
#include "parser/parse_collate.h"
#include "parser/parse_expr.h"
#include "parser/parse_relation.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/ruleutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/xact/xact.h"

/* The arguments of mvbt.converted() before the columns that it needs */
#define CONVERTED_FIXED_ARGUMENTS 2

typedef struct Conversion
{
	const char *name;
	FormData_pg_attribute from; /* in the history */
	FormData_pg_attribute to;	/* in the table */
	Node *expression;			/* over the history, before the final cast */
	ExprState *forward;
	ExprState *back; /* there and back again; NULL if there is no such cast */
	ExprContext *context;
	TupleTableSlot *row; /* a row of the history, in part */
	List *inputs;		 /* the numbers of the columns that it needs */

	/* What the first pass found */
	bool is_lossy;
	int64 failures;
	TimestampTz failed_from;
	TimestampTz failed_to;
} Conversion;

/* The conversions of the ALTER TABLE that is running on a history */
static List *running;

static Node *
cast_to(Node *expression, const FormData_pg_attribute *column,
		CoercionContext context)
{
	return coerce_to_target_type(NULL, expression, exprType(expression),
								 column->atttypid, column->atttypmod, context,
								 COERCE_IMPLICIT_CAST, -1);
}

static ExprState *
prepare(Node *expression)
{
	if (expression == NULL)
		return NULL;
	expression = copyObject(expression);
	assign_expr_collations(NULL, expression);
	return ExecInitExpr(expression_planner((Expr *) expression), NULL);
}

/* The USING clause, or else the column, over the history. */
static Node *
using_clause(const Versioned *versioned, Relation history,
			 const AlterTableCmd *command, const FormData_pg_attribute *column)
{
	Node *expression = castNode(ColumnDef, command->def)->raw_default;
	ParseState *state = make_parsestate(NULL);

	if (expression == NULL)
		return (Node *) makeVar(1, column->attnum, column->atttypid,
								column->atttypmod, column->attcollation, 0);
	addNSItemToQuery(state,
					 addRangeTableEntryForRelation(
						 state, history, AccessShareLock,
						 makeAlias(get_rel_name(versioned->table), NIL), false,
						 true),
					 false, true, true);
	expression = transformExpr(state, copyObject(expression),
							   EXPR_KIND_ALTER_COL_TRANSFORM);
	if (contain_volatile_functions(expression))
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot convert column \"%s\" of a versioned table with a volatile expression",
				command->name),
			errdetail("Its past values would be lost."),
			errhint("Add a new column, and fill it with UPDATE."));
	return expression;
}

static List *
input_columns(const Conversion *conversion)
{
	List *inputs = list_make1_int(conversion->from.attnum);
	Bitmapset *used = NULL;
	int member = -1;

	pull_varattnos(conversion->expression, 1, &used);
	while ((member = bms_next_member(used, member)) >= 0)
	{
		int number = member + FirstLowInvalidHeapAttributeNumber;

		if (number <= 0)
			ereport(
				ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg(
					"cannot convert column \"%s\" of a versioned table from its whole row or a system column",
					conversion->name),
				errhint("Name the columns that the expression needs."));
		inputs = list_append_unique_int(inputs, number);
	}
	return inputs;
}

static Conversion *
new_conversion(const Versioned *versioned, Relation history,
			   const Column *column, const AlterTableCmd *command)
{
	Conversion *conversion = palloc0(sizeof(Conversion));
	TupleDesc descriptor = CreateTupleDescCopy(RelationGetDescr(history));
	Node *forward;

	conversion->name = column->name;
	conversion->to = column->attribute;
	memcpy(&conversion->from,
		   TupleDescAttr(descriptor,
						 get_attnum(versioned->history, column->name) - 1),
		   ATTRIBUTE_FIXED_PART_SIZE);
	conversion->expression =
		using_clause(versioned, history, command, &conversion->from);
	conversion->inputs = input_columns(conversion);

	forward =
		cast_to(conversion->expression, &conversion->to, COERCION_ASSIGNMENT);
	if (forward == NULL)
		elog(ERROR, "could not convert column \"%s\"", column->name);
	conversion->forward = prepare(forward);
	conversion->back =
		prepare(cast_to(forward, &conversion->from, COERCION_EXPLICIT));
	conversion->row = MakeSingleTupleTableSlot(descriptor, &TTSOpsVirtual);
	conversion->context = CreateStandaloneExprContext();
	conversion->context->ecxt_scantuple =
		ExecStoreAllNullTuple(conversion->row);
	conversion->failed_from = DT_NOEND;
	conversion->failed_to = DT_NOBEGIN;
	return conversion;
}

static bool
is_data_error(int code)
{
	int category = ERRCODE_TO_CATEGORY(code);

	return category == ERRCODE_DATA_EXCEPTION ||
		   category == ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION ||
		   category == ERRCODE_PLPGSQL_ERROR;
}

/*
 * Evaluates an expression on the conversion's row, in a subtransaction.
 * Returns false if the row's values make it fail; other errors are raised.
 */
static bool
try_to_evaluate(const Conversion *conversion, ExprState *expression,
				NullableDatum *result)
{
	MemoryContext caller = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	volatile bool succeeded = true;

	BeginInternalSubTransaction(NULL);
	PG_TRY();
	{
		result->value = ExecEvalExprSwitchContext(
			expression, conversion->context, &result->isnull);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		ErrorData *error;

		MemoryContextSwitchTo(conversion->context->ecxt_per_tuple_memory);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
		if (!is_data_error(error->sqlerrcode))
			ReThrowError(error);
		succeeded = false;
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
	CurrentResourceOwner = owner;
	return succeeded;
}

/*
 * Can the old value be had again from the converted one?  Between types that
 * have no cast, such as two enums, their text decides.
 */
static bool
survives_round_trip(const Conversion *conversion, NullableDatum converted)
{
	const FormData_pg_attribute *from = &conversion->from;
	Datum old = conversion->row->tts_values[from->attnum - 1];
	bool was_null = conversion->row->tts_isnull[from->attnum - 1];
	NullableDatum back;

	if (was_null || converted.isnull)
		return was_null == converted.isnull;
	if (conversion->back == NULL)
		return strcmp(value_text(old, from->atttypid),
					  value_text(converted.value, conversion->to.atttypid)) ==
			   0;
	return try_to_evaluate(conversion, conversion->back, &back) &&
		   same_value(from, old, false, back.value, back.isnull);
}

static Datum
value_in(TupleTableSlot *version, const char *name, bool *is_null)
{
	return slot_getattr(version, get_attnum(version->tts_tableOid, name),
						is_null);
}

static void
try_version(Conversion *conversion, TupleTableSlot *version)
{
	TupleTableSlot *row = conversion->row;
	NullableDatum converted;
	TimestampTz time;
	bool is_null;
	ListCell *cell;

	foreach(cell, conversion->inputs)
	{
		int i = lfirst_int(cell) - 1;

		row->tts_values[i] = value_in(
			version,
			NameStr(TupleDescAttr(row->tts_tupleDescriptor, i)->attname),
			&row->tts_isnull[i]);
	}
	if (try_to_evaluate(conversion, conversion->forward, &converted))
	{
		conversion->is_lossy =
			conversion->is_lossy || !survives_round_trip(conversion, converted);
		return;
	}

	conversion->is_lossy = true;
	conversion->failures++;
	time = DatumGetTimestampTz(value_in(version, "sys_from", &is_null));
	conversion->failed_from = Min(conversion->failed_from, time);
	time = DatumGetTimestampTz(value_in(version, "sys_to", &is_null));
	conversion->failed_to =
		is_null ? DT_NOEND : Max(conversion->failed_to, time);
}

/* The first pass: finds out whether the conversion loses values, or fails. */
static void
try_versions(Conversion *conversion, Oid history)
{
	List *leaves = leaf_tables(history, AccessExclusiveLock);
	ListCell *cell;

	foreach(cell, leaves)
	{
		Relation leaf = table_open(lfirst_oid(cell), NoLock);
		TupleTableSlot *version = table_slot_create(leaf, NULL);
		TableScanDesc scan = table_beginscan(leaf, SnapshotSelf, 0, NULL);

		while (table_scan_getnextslot(scan, ForwardScanDirection, version))
		{
			MemoryContext caller = MemoryContextSwitchTo(
				conversion->context->ecxt_per_tuple_memory);

			CHECK_FOR_INTERRUPTS();
			try_version(conversion, version);
			MemoryContextSwitchTo(caller);
			ResetExprContext(conversion->context);
		}
		table_endscan(scan);
		ExecDropSingleTupleTableSlot(version);
		table_close(leaf, NoLock);
	}
}

/*
 * Does the call have the conversion's types?  A function in USING could make a
 * call of its own, with any.
 */
static bool
has_its_arguments(const Conversion *conversion, FunctionCallInfo fcinfo)
{
	TupleDesc descriptor = conversion->row->tts_tupleDescriptor;
	int argument = CONVERTED_FIXED_ARGUMENTS;
	ListCell *cell;

	if (PG_NARGS() != argument + list_length(conversion->inputs) ||
		get_fn_expr_rettype(fcinfo->flinfo) !=
			getBaseType(conversion->to.atttypid))
		return false;
	foreach(cell, conversion->inputs)
		if (get_fn_expr_argtype(fcinfo->flinfo, argument++) !=
			TupleDescAttr(descriptor, lfirst_int(cell) - 1)->atttypid)
			return false;
	return true;
}

PG_FUNCTION_INFO_V1(mvbt_converted);

/*
 * A running conversion's result, or null where it fails.  The arguments are
 * its number, a null of the result's type, and the columns that it needs.
 */
Datum
mvbt_converted(PG_FUNCTION_ARGS)
{
	int number = PG_ARGISNULL(0) ? -1 : PG_GETARG_INT32(0);
	Conversion *conversion = number >= 0 && number < list_length(running)
								 ? list_nth(running, number)
								 : NULL;
	NullableDatum result;
	ListCell *cell;

	if (conversion == NULL || !has_its_arguments(conversion, fcinfo))
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("mvbt.converted() is for following ALTER TABLE"));
	ResetExprContext(conversion->context);
	foreach(cell, conversion->inputs)
	{
		NullableDatum *input = &fcinfo->args[CONVERTED_FIXED_ARGUMENTS +
											 foreach_current_index(cell)];

		conversion->row->tts_values[lfirst_int(cell) - 1] = input->value;
		conversion->row->tts_isnull[lfirst_int(cell) - 1] = input->isnull;
	}
	if (!try_to_evaluate(conversion, conversion->forward, &result) ||
		result.isnull)
		PG_RETURN_NULL();
	PG_RETURN_DATUM(datumCopy(result.value, conversion->to.attbyval,
							  conversion->to.attlen));
}

/* The expression for USING, on the history */
static char *
conversion_sql(const Conversion *conversion, int number, Oid history)
{
	List *names = NIL;
	ListCell *cell;

	if (conversion->failures == 0)
		return deparse_expression(
			conversion->expression,
			deparse_context_for(get_rel_name(history), history), false, false);
	foreach(cell, conversion->inputs)
		names = lappend(
			names, get_attname(history, (AttrNumber) lfirst_int(cell), false));
	return psprintf("mvbt.converted(%d, NULL::%s, %s)", number,
					format_type_extended(
						getBaseType(conversion->to.atttypid), -1,
						FORMAT_TYPE_TYPEMOD_GIVEN | FORMAT_TYPE_FORCE_QUALIFY),
					quoted_names(names, ""));
}

/*
 * Warns of the values that can't be converted.  That is an error in a key, or
 * in a domain that allows no null.
 */
static void
report_failures(const Versioned *versioned, const Conversion *conversion,
				const char *kept)
{
	Oid type = conversion->to.atttypid;
	bool is_fatal = has_name(versioned->key, conversion->name);
	NullableDatum unused;

	if (!is_fatal && getBaseType(type) != type)
		is_fatal = !try_to_evaluate(
			conversion,
			prepare(cast_to(
				(Node *) makeNullConst(getBaseType(type), -1, InvalidOid),
				&conversion->to, COERCION_ASSIGNMENT)),
			&unused);
	ereport(
		is_fatal ? ERROR : WARNING, errcode(ERRCODE_DATA_EXCEPTION),
		errmsg_plural("%lld past value of column \"%s\" cannot be converted",
					  "%lld past values of column \"%s\" cannot be converted",
					  conversion->failures, (long long) conversion->failures,
					  conversion->name),
		is_fatal
			? errdetail("The column cannot be null in the past.")
			: errdetail(
				  "The past has null there.  Column \"%s\" of \"%s\" keeps the old values.",
				  kept, get_rel_name(versioned->history)),
		errhint("A USING clause that maps all past values avoids this."));
}

/*
 * Adds the column for the old values, and returns the action that fills it.  A
 * type of the user's would be held in use, so its values are kept as text.
 */
static char *
keep_old_values(const Versioned *versioned, const Conversion *conversion)
{
	char *name = choose_kept_name(versioned->history, conversion->name);
	FormData_pg_attribute kept = conversion->from;

	kept.atttypid = getBaseTypeAndTypmod(kept.atttypid, &kept.atttypmod);
	if (kept.atttypid >= FirstNormalObjectId)
	{
		kept.atttypid = TEXTOID;
		kept.atttypmod = -1;
	}
	if (conversion->failures > 0)
	{
		report_failures(versioned, conversion, name);
		note_lost_values(
			versioned, conversion->name,
			times_between(conversion->failed_from,
						  Min(conversion->failed_to, clock_now() + 1)));
	}
	if (has_name(versioned->key, conversion->name))
		forget_erased_keys(versioned->history);
	run_privileged("ALTER TABLE %s ADD %s %s",
				   qualified_name(versioned->history), quote_identifier(name),
				   column_type(&kept));
	return psprintf("ALTER %s TYPE %s USING %s::%s, ", quote_identifier(name),
					column_type(&kept), quote_identifier(conversion->name),
					column_type(&kept));
}

static List *
list_conversions(const Versioned *versioned, List *commands)
{
	Layout *layout = layout_of(versioned);
	Relation history = table_open(versioned->history, AccessExclusiveLock);
	List *conversions = NIL;

	for (int i = 0; i < layout->count; i++)
	{
		AlterTableCmd *command =
			command_on(commands, AT_AlterColumnType, layout->columns[i].name);

		if (command == NULL)
			continue;
		conversions =
			lappend(conversions, new_conversion(versioned, history,
												&layout->columns[i], command));
		if (compat_is_virtual(&layout->columns[i].attribute))
			record_rows_at_commit(PENDING_ROWS_REPLACED, versioned,
								  versioned->table, NULL);
	}
	table_close(history, NoLock);
	return conversions;
}

/*
 * Changes the types of the history's columns as the subcommands changed the
 * table's.  The conversions run as the same user, under the same settings.
 * Where the table's rows did not have to be rewritten, no value changes.  The
 * caller holds ACCESS EXCLUSIVE on the history, and has stubbed out the
 * readers.
 */
void
convert_columns(const Versioned *versioned, List *commands)
{
	List *conversions = list_conversions(versioned, commands);
	bool may_change = is_replaced_whole(versioned->table) ||
					  leaf_tables(versioned->table, NoLock) == NIL;
	StringInfoData actions;
	ListCell *cell;

	Assert(compat_relation_is_locked(versioned->history, AccessExclusiveLock));
	if (conversions == NIL)
		return;
	initStringInfo(&actions);
	foreach(cell, conversions)
	{
		Conversion *conversion = lfirst(cell);

		if (may_change)
			try_versions(conversion, versioned->history);
		appendStringInfo(
			&actions, "%s%sALTER %s TYPE %s%s USING %s",
			actions.len > 0 ? ", " : "",
			conversion->is_lossy ? keep_old_values(versioned, conversion) : "",
			quote_identifier(conversion->name), column_type(&conversion->to),
			column_collation(&conversion->to),
			conversion_sql(conversion, foreach_current_index(cell),
						   versioned->history));
	}

	running = conversions;
	PG_TRY();
	{
		run_as_caller(psprintf("ALTER TABLE %s %s",
							   qualified_name(versioned->history),
							   actions.data));
	}
	PG_FINALLY();
	{
		running = NIL;
	}
	PG_END_TRY();
	log_action(versioned, "convert a column of");
}
