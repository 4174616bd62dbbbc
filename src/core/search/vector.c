/*
 * vector.c
 *	  Testing a span on many rows of a page at once, by 16 bits of each value.
 *
 * The AVX2 version is compiled on its own and chosen at the first call, so the
 * library runs on any processor of its architecture.
 */
#include "postgres.h"

#if defined(__x86_64__) && !defined(MVBT_NO_AVX2)
#define HAVE_AVX2_VERSION
#include <immintrin.h>
#endif

#include "core/search/vector.h"

static void
keep_between_portable(const uint16 *values, uint16 low, uint16 high, int nwords,
					  uint32 *mask)
{
	for (int word = 0; word < nwords; word++, values += 32)
	{
		uint32 keep = 0;

		for (int i = 0; i < 32; i++)
			keep |= (uint32) ((values[i] >= low) & (values[i] <= high)) << i;
		mask[word] &= keep;
	}
}

#ifdef HAVE_AVX2_VERSION
__attribute__((target("avx2"))) static inline __m256i
lanes_between(const uint16 *values, __m256i low, __m256i high)
{
	__m256i lanes = _mm256_loadu_si256((const __m256i *) values);

	return _mm256_cmpeq_epi16(
		lanes, _mm256_min_epu16(_mm256_max_epu16(lanes, low), high));
}

__attribute__((target("avx2"))) static void
keep_between_avx2(const uint16 *values, uint16 low, uint16 high, int nwords,
				  uint32 *mask)
{
	__m256i lows = _mm256_set1_epi16((int16) low);
	__m256i highs = _mm256_set1_epi16((int16) high);

	for (int word = 0; word < nwords; word++, values += 32)
	{
		__m256i bytes =
			_mm256_packs_epi16(lanes_between(values, lows, highs),
							   lanes_between(values + 16, lows, highs));

		/* Packing interleaves the halves of its arguments. */
		mask[word] &= _mm256_movemask_epi8(
			_mm256_permute4x64_epi64(bytes, _MM_SHUFFLE(3, 1, 2, 0)));
	}
}
#endif

static void
choose_version(const uint16 *values, uint16 low, uint16 high, int nwords,
			   uint32 *mask)
{
	vector_keep_between = keep_between_portable;
#ifdef HAVE_AVX2_VERSION
	if (__builtin_cpu_supports("avx2"))
		vector_keep_between = keep_between_avx2;
#endif
	vector_keep_between(values, low, high, nwords, mask);
}

/*
 * In a mask with a bit for each value, 32 to a word, clear the bits of the
 * values that are not from low to high.  Reads all 32 values of each word.
 */
void (*vector_keep_between)(const uint16 *values, uint16 low, uint16 high,
							int nwords, uint32 *mask) = choose_version;

/*
 * In some words of a mask with a bit for each row, clear the rows whose value
 * is surely outside the span.  A few that are just outside may stay.
 */
void
column_narrow(const Columns *columns, int column, Span span, int first_word,
			  int end_word, uint32 *mask)
{
	const ColumnHeader *header = &columns->headers[column];
	const ColumnFilter *filter =
		(const ColumnFilter *) (columns->page + header->filter);

	if (header->filter == 0 ||
		(span.low <= filter->extremes[0] && span.high >= filter->extremes[3]))
		return;
	vector_keep_between(
		filter->plane + (Size) first_word * 32,
		filter_code(filter, header->base, span.low) >> header->bits,
		filter_code(filter, header->base, span.high) >> header->bits,
		end_word - first_word, mask + first_word);
}
