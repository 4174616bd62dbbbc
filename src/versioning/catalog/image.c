/*
 * image.c
 *	  A row's image: its values as one string of bytes.
 *
 * A table without a key is a multiset, in which rows are told apart by all
 * their values.  Some types can't be sorted or hashed, but images can.  Two
 * rows of the same types have the same image just if same_value() holds for
 * each column.
 *
 * The hashes of images are stored in version indexes, so neither may change.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "libpq/pqformat.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

/* Adds a value to an image. */
void
image_append(StringInfo image, const FormData_pg_attribute *column, Datum value,
			 bool is_null)
{
	const char *bytes = DatumGetPointer(value);
	struct varlena *plain = NULL;
	int length = column->attlen;
	Datum stored;

	pq_sendbyte(image, is_null);
	if (is_null)
		return;
	if (column->attbyval)
	{
		store_att_byval(&stored, value, length);
		bytes = (const char *) &stored;
	}
	else if (length < 0)
	{
		plain = PG_DETOAST_DATUM_PACKED(value);
		bytes = VARDATA_ANY(plain);
		length = (int) VARSIZE_ANY_EXHDR(plain);
		pq_sendint32(image, length);
	}
	appendBinaryStringInfo(image, bytes, length);
	if (plain != NULL && PointerGetDatum(plain) != value)
		pfree(plain);
}

static bytea *
record_image(HeapTupleHeader record)
{
	TupleDesc descriptor = lookup_rowtype_tupdesc(
		HeapTupleHeaderGetTypeId(record), HeapTupleHeaderGetTypMod(record));
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(record),
						   .t_data = record};
	Datum *values = palloc(sizeof(Datum) * descriptor->natts);
	bool *nulls = palloc(descriptor->natts);
	StringInfoData image;

	heap_deform_tuple(&tuple, descriptor, values, nulls);
	pq_begintypsend(&image);
	for (int i = 0; i < descriptor->natts; i++)
		image_append(&image, TupleDescAttr(descriptor, i), values[i], nulls[i]);
	ReleaseTupleDesc(descriptor);
	return pq_endtypsend(&image);
}

PG_FUNCTION_INFO_V1(mvbt_row_image);

/* mvbt.row_image(record) */
Datum
mvbt_row_image(PG_FUNCTION_ARGS)
{
	PG_RETURN_BYTEA_P(record_image(PG_GETARG_HEAPTUPLEHEADER(0)));
}

PG_FUNCTION_INFO_V1(mvbt_row_hash);

/* mvbt.row_hash(record): the hash of its image */
Datum
mvbt_row_hash(PG_FUNCTION_ARGS)
{
	bytea *image = record_image(PG_GETARG_HEAPTUPLEHEADER(0));

	return hash_any_extended((const unsigned char *) VARDATA(image),
							 (int) VARSIZE(image) - VARHDRSZ, 0);
}

/* SQL for the image of some columns of the row with this alias */
char *
image_of(List *names, const char *alias)
{
	return psprintf("mvbt.row_image(ROW(%s))",
					quoted_names(names, psprintf("%s.", alias)));
}

/* SQL for the hash of that image.  The prefix goes before each name. */
char *
hash_of(List *names, const char *prefix)
{
	return psprintf("mvbt.row_hash(ROW(%s))", quoted_names(names, prefix));
}
