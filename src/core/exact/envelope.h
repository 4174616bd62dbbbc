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

extern void envelope_add(Envelope *envelope, const Value *value, Point until);
extern const Value *envelope_at(Envelope *envelope, Point now);

#endif /* MVBT_CORE_EXACT_ENVELOPE_H */
