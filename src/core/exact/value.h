/*
 * value.h
 *	  A value of any of the six types that can be aggregated.
 */
#ifndef MVBT_CORE_EXACT_VALUE_H
#define MVBT_CORE_EXACT_VALUE_H

#include "core/exact/number.h"

#define VALUE_TYPES_HINT                                                       \
	"Values can be smallint, integer, bigint, numeric, real or double "        \
	"precision."

typedef enum ValueKind
{
	VALUE_NULL,
	VALUE_MINUS_INFINITY,
	VALUE_FINITE,
	VALUE_INFINITY,
	VALUE_NAN,		 /* the greatest, as in SQL */
	VALUE_MINUS_ZERO /* equal to zero, but spelled otherwise */
} ValueKind;

/* All zero bytes are NULL.  A numeric's exponent is minus its scale. */
typedef struct Value
{
	ValueKind kind;
	Exact number; /* zero unless the kind is VALUE_FINITE */
} Value;

extern bool value_type_supported(Oid type);
extern bool value_type_is_float(Oid type);
extern void value_from_datum(Value *value, Oid type, Datum datum, bool is_null);
extern Datum value_to_datum(const Value *value, Oid type);
extern Numeric datum_to_numeric(Datum datum, Oid type);

static inline void
value_clear(Value *value, ValueKind kind)
{
	value->kind = kind;
	exact_set(&value->number, 0);
}

static inline void
value_copy(Value *to, const Value *from)
{
	to->kind = from->kind;
	exact_copy(&to->number, &from->number);
}

/* SQL's order of two values that aren't null */
static inline int
value_order(const Value *a, const Value *b)
{
	int a_rank = a->kind == VALUE_MINUS_ZERO ? VALUE_FINITE : (int) a->kind;
	int b_rank = b->kind == VALUE_MINUS_ZERO ? VALUE_FINITE : (int) b->kind;

	return a_rank != b_rank ? a_rank - b_rank
							: exact_compare(&a->number, &b->number);
}

/*
 * Is a further than b toward the high (1) or low (-1) side?  NULL is nowhere.
 */
static inline bool
value_exceeds(const Value *a, const Value *b, int side)
{
	return a->kind != VALUE_NULL &&
		   (b->kind == VALUE_NULL || side * value_order(a, b) > 0);
}

static inline void
value_write(StringInfo to, const Value *value)
{
	put_byte(to, value->kind);
	if (value->kind == VALUE_FINITE)
		exact_write(to, &value->number);
}

static inline void
value_read(Reader *reader, Value *value)
{
	uint8 kind = get_byte(reader);

	if (unlikely(kind > VALUE_MINUS_ZERO))
		reader_fail(reader);
	value_clear(value, kind);
	if (kind == VALUE_FINITE)
		exact_read(reader, &value->number);
}

#endif /* MVBT_CORE_EXACT_VALUE_H */
