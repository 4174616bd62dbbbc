/*
 * envelope.c
 *	  A heap of the values that are, or may yet become, the extreme.
 *
 * A value that is outlasted by one as extreme can never matter.  Dropping those
 * whenever the heap is full keeps it small for all but nested periods.
 */
#include "postgres.h"

#include "core/exact/envelope.h"

#define FIRST_ROOM 16

/* Contenders are swapped, never overwritten, so each keeps its own space. */
static void
swap(Contender *a, Contender *b)
{
	Contender held = *a;

	*a = *b;
	*b = held;
}

static int
compare_contenders(const void *a, const void *b, void *envelope)
{
	const Contender *x = a;
	const Contender *y = b;
	int order =
		((const Envelope *) envelope)->side * value_order(&y->value, &x->value);

	return order != 0 ? order : point_compare(y->until, x->until);
}

static bool
precedes(Envelope *envelope, int a, int b)
{
	return compare_contenders(&envelope->heap[a], &envelope->heap[b],
							  envelope) < 0;
}

static void
drop_outlasted(Envelope *envelope)
{
	Contender *heap = envelope->heap;
	int nkept = 1;

	qsort_arg(heap, envelope->count, sizeof(Contender), compare_contenders,
			  envelope);
	for (int i = 1; i < envelope->count; i++)
		if (point_compare(heap[i].until, heap[nkept - 1].until) > 0)
			swap(&heap[nkept++], &heap[i]);
	envelope->count = nkept;
}

static void
make_room(Envelope *envelope)
{
	int room = envelope->room;

	if (room == 0)
	{
		envelope->heap = palloc0(FIRST_ROOM * sizeof(Contender));
		envelope->room = FIRST_ROOM;
		return;
	}
	drop_outlasted(envelope);
	if (envelope->count <= room / 2)
		return;
	envelope->heap =
		repalloc_huge(envelope->heap, 2 * sizeof(Contender) * room);
	memset(envelope->heap + room, 0, room * sizeof(Contender));
	envelope->room = 2 * room;
}

/* The slow part of envelope_add */
bool
envelope_push(Envelope *envelope, const Value *value, Point until)
{
	int at;

	Assert(envelope->side == 1 || envelope->side == -1);
	if (envelope->count == envelope->room)
		make_room(envelope);
	at = envelope->count++;
	value_copy(&envelope->heap[at].value, value);
	envelope->heap[at].until = until;
	for (; at > 0 && precedes(envelope, at, (at - 1) / 2); at = (at - 1) / 2)
		swap(&envelope->heap[at], &envelope->heap[(at - 1) / 2]);
	return at == 0;
}

static void
drop_first(Envelope *envelope)
{
	swap(&envelope->heap[0], &envelope->heap[--envelope->count]);
	for (int at = 0, child = 1; child < envelope->count; child = 2 * at + 1)
	{
		if (child + 1 < envelope->count && precedes(envelope, child + 1, child))
			child++;
		if (!precedes(envelope, child, at))
			break;
		swap(&envelope->heap[at], &envelope->heap[child]);
		at = child;
	}
}

/*
 * The extreme of the values that hold at a point, which is no earlier than the
 * last that was asked for.  It is of kind VALUE_NULL if none does, and good
 * until the next call here.
 */
const Value *
envelope_at(Envelope *envelope, Point now)
{
	static const Value none = {.kind = VALUE_NULL};

	while (envelope->count > 0 &&
		   point_compare(envelope->heap[0].until, now) <= 0)
		drop_first(envelope);
	return envelope->count > 0 ? &envelope->heap[0].value : &none;
}
