/*
 * timemap.c
 *	  Periods over other types than times, such as numeric or inet.
 *
 * A tree's times are 64-bit integers.  Any other value is mapped to one in a
 * way that keeps its order but may lose digits, so the server checks again
 * whatever a search finds.  Indexes store these integers: a map must never
 * change.
 */
#include "postgres.h"

#include <math.h>
#include <sys/socket.h>

#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "port/pg_bswap.h"
#include "utils/builtins.h"
#include "utils/inet.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"
#include "utils/typcache.h"
#include "utils/uuid.h"

#include "core/compat.h"
#include "core/row/timemap.h"

/*
 * Types with the same number here share a map, so their values can be compared
 * by it.  0 for a type that has none.
 */
int
time_map_of(Oid type)
{
	static const Oid maps[][3] = {{INT2OID, INT4OID, INT8OID},
								  {FLOAT4OID, FLOAT8OID},
								  {INETOID, CIDROID},
								  {TEXTOID, VARCHAROID},
								  {NUMERICOID},
								  {DATEOID},
								  {TIMESTAMPOID},
								  {TIMESTAMPTZOID},
								  {TIMEOID},
								  {INTERVALOID},
								  {UUIDOID}};

	for (Size i = 0; i < lengthof(maps) && OidIsValid(type); i++)
		if (maps[i][0] == type || maps[i][1] == type || maps[i][2] == type)
			return (int) i + 1;
	return 0;
}

/* Does a range type order its bounds as their map does? */
bool
range_follows_map(Oid range_type)
{
	const TypeCacheEntry *range =
		lookup_type_cache(range_type, TYPECACHE_RANGE_INFO);
	Oid type = getBaseType(range->rngelemtype->type_id);

	return time_map_of(type) != 0 &&
		   range->rng_cmp_proc_finfo.fn_oid ==
			   lookup_type_cache(type, TYPECACHE_CMP_PROC)->cmp_proc &&
		   (!OidIsValid(range->rng_collation) ||
			range->rng_collation == C_COLLATION_OID);
}

/* NaN is the greatest, and the two zeros are one. */
static int64
map_float(double value)
{
	int64 bits;

	if (isnan(value) || value == 0)
		return value == 0 ? 0 : PG_INT64_MAX;
	memcpy(&bits, &value, sizeof(bits));
	return bits < 0 ? bits ^ PG_INT64_MAX : bits;
}

static int64
map_bytes(const void *bytes, Size length)
{
	uint64 first = 0;

	memcpy(&first, bytes, Min(length, sizeof(first)));
	return (int64) (pg_ntoh64(first) ^ (uint64) PG_INT64_MIN);
}

static int64
map_interval(const Interval *interval)
{
	int128 length =
		((int128) interval->month * DAYS_PER_MONTH + interval->day) *
			USECS_PER_DAY +
		interval->time;

	return (int64) Max(Min(length, PG_INT64_MAX), PG_INT64_MIN);
}

/*
 * Addresses are in the order of their family and then of their network's bits.
 * Most of an IPv6 address is zeros as a rule, so each of its eight groups takes
 * a 0 if it is zero, 10 and a byte if it is small, and else 11 and all its
 * bits.
 */
static int64
map_address(const inet *address)
{
	uint128 code = 0;
	int length = 0;

	for (int at = 0; at < ip_addrsize(address) && length < 63; at += 2)
	{
		int bits = Max(Min(ip_bits(address) - 8 * at, 16), 0);
		int group = (ip_addr(address)[at] << 8 | ip_addr(address)[at + 1]) &
					0xFFFF << (16 - bits);
		int width = ip_family(address) == PGSQL_AF_INET ? 16
					: group == 0						? 1
					: group < 256						? 10
														: 18;

		code = code << width |
			   (width == 10	  ? 0x200
				: width == 18 ? 0x30000
							  : 0) |
			   group;
		length += width;
	}
	if (ip_family(address) == PGSQL_AF_INET)
		return (int64) code - ((int64) 1 << 32);
	return (int64) (length > 63 ? code >> (length - 63)
								: code << (63 - length));
}

/* The integer for a value of a type that has a map.  It may leave garbage. */
int64
time_map_value(Oid type, Datum value)
{
	const text *string;

	switch (type)
	{
		case INT2OID:
			return DatumGetInt16(value);
		case INT4OID:
		case DATEOID:
			return DatumGetInt32(value);
		case FLOAT4OID:
			return map_float(DatumGetFloat4(value));
		case FLOAT8OID:
			return map_float(DatumGetFloat8(value));
		case NUMERICOID:
			return map_float(DatumGetFloat8(
				DirectFunctionCall1(numeric_float8_no_overflow, value)));
		case INTERVALOID:
			return map_interval(DatumGetIntervalP(value));
		case INETOID:
		case CIDROID:
			return map_address(DatumGetInetPP(value));
		case UUIDOID:
			return map_bytes(DatumGetUUIDP(value)->data, UUID_LEN);
		case TEXTOID:
		case VARCHAROID:
			string = DatumGetTextPP(value);
			return map_bytes(VARDATA_ANY(string), VARSIZE_ANY_EXHDR(string));
		default:
			return DatumGetInt64(value);
	}
}
