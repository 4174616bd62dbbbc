/*
 * envelope.h
 *	  The least or greatest value among the periods that hold, as time goes by.
 */
#ifndef MVBT_CORE_EXACT_ENVELOPE_H
#define MVBT_CORE_EXACT_ENVELOPE_H

#include "core/exact/value.h"
#include "core/row/row.h"

/* A value that is the extreme, or may be once others have ended */
typedef struct Contender
{
	Value value;
	Point until;
} Contender;

/* Set the side and zero the rest.  Memory is as for an Exact. */
typedef struct Envelope
{
	int side; /* 1 for the greatest, -1 for the least */
	int count;
	int room;
	Contender *heap; /* the most extreme value first */
} Envelope;

extern bool envelope_push(Envelope *envelope, const Value *value, Point until);
extern const Value *envelope_at(Envelope *envelope, Point now);

/*
 * Add a value that holds from now until a point.  NULL is ignored.  Returns
 * whether it is the new extreme.
 */
static inline bool
envelope_add(Envelope *envelope, const Value *value, Point until)
{
	return value->kind != VALUE_NULL &&
		   (envelope->count == 0 ||
			point_compare(until, envelope->heap[0].until) > 0 ||
			value_exceeds(value, &envelope->heap[0].value, envelope->side)) &&
		   envelope_push(envelope, value, until);
}

/* When the extreme that envelope_at gave ends, or else the last point */
static inline Point
envelope_until(const Envelope *envelope)
{
	return envelope->count > 0 ? envelope->heap[0].until
							   : (Point){PG_INT64_MAX, SIDE_LAST};
}

#endif /* MVBT_CORE_EXACT_ENVELOPE_H */
