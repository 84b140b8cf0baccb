// Vectors as wide as the compiler's target allows. Each lane holds a problem of its own: one tree,
// one reference patch or one group. So the kernels read like scalar code, for any sizes.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <memory>
#include <utility>

#define INLINE inline __attribute__((always_inline))
// A loop that is unrolled, so that the arrays that it indexes stay in registers.
#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < count; ++i)

#if defined(__AVX512F__)
constexpr int LANES = 16, REGISTERS = 32;
#elif defined(__AVX2__)
constexpr int LANES = 8, REGISTERS = 16;
#elif defined(__aarch64__)
constexpr int LANES = 4, REGISTERS = 32;
#else
constexpr int LANES = 4, REGISTERS = 16;
#endif

// The rows of a block of four columns of sums, which leave a few registers for their terms.
constexpr int BLOCK_ROWS = REGISTERS / 5;

using Index = std::int64_t;
typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef std::int32_t Ints __attribute__((vector_size(4 * LANES)));

inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// A view with any strides.
template <class T> struct View {
    T *data;
    Index down, across;
    T &operator()(Index row, Index column) const { return data[row * down + column * across]; }
    View transposed() const { return {data, across, down}; }
    View from(Index row, Index column) const { return {&(*this)(row, column), down, across}; }
};

// Rows that own their memory. They start with no values.
template <class T> struct Matrix {
    Index rows = 0, columns = 0;
    std::unique_ptr<T[]> data;
    Matrix() = default;
    Matrix(Index rows, Index columns) : rows(rows), columns(columns), data(new T[rows * columns]) {}
    T *operator[](Index row) const { return data.get() + row * columns; }
    View<T> view() const { return {data.get(), columns, 1}; }
    static Matrix zeros(Index rows, Index columns) {
        Matrix matrix(rows, columns);
        std::fill_n(matrix[0], rows * columns, T{});
        return matrix;
    }
};

template <class V> INLINE V least(V a, V b) { return a < b ? a : b; }
template <class V> INLINE V greatest(V a, V b) { return a > b ? a : b; }

INLINE Floats load(const float *source) {
    Floats values;
    std::memcpy(&values, source, sizeof values);
    return values;
}

INLINE void store(float *target, Floats values) { std::memcpy(target, &values, sizeof values); }

INLINE Floats square_root(Floats x) {
    for (int lane = 0; lane < LANES; ++lane) x[lane] = std::sqrt(x[lane]);
    return x;
}

INLINE float sum_of_lanes(Floats x) {
    float sum = 0;
    for (int lane = 0; lane < LANES; ++lane) sum += x[lane];
    return sum;
}

// Adds the first COUNT lanes to as many floats.
template <int COUNT> INLINE void add_to(float *target, Floats values) {
    typedef float Run __attribute__((vector_size(4 * COUNT)));
    Run sum, part;
    std::memcpy(&sum, target, sizeof sum);
    std::memcpy(&part, &values, sizeof part);
    sum += part;
    std::memcpy(target, &sum, sizeof sum);
}

// exp(x) for x <= 0, as 2^n exp(r) with |r| <= log(2) / 2. It is zero below -88, and NaN for NaN.
INLINE Floats exponential(Floats x) {
    constexpr float ROUNDER = 12582912.f + 127;  // leaves n + 127 in the last bits of a sum
    x = greatest(Floats{} - 88.f, x);
    Floats shifted = x * 1.44269504f + ROUNDER, n = shifted - ROUNDER;
    Floats r = x - n * 0.693359375f + n * 2.12194440e-4f, series = r * (1.f / 720) + 1.f / 120;
    for (float term : {1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + term;
    return series * (Floats)(((Ints)shifted & 255) << 23);
}

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Ints{__VA_ARGS__})
#endif

// Swaps the off-diagonal blocks of side SIDE, and then those of every smaller side.
template <int SIDE, int... I>
INLINE void swap_blocks(Floats *rows, std::integer_sequence<int, I...> lanes) {
    UNROLLED(row, LANES) {
        if (row & SIDE) continue;
        Floats a = rows[row], b = rows[row + SIDE];
        rows[row] = SHUFFLE(a, b, (I & SIDE ? LANES + I - SIDE : I)...);
        rows[row + SIDE] = SHUFFLE(a, b, (I & SIDE ? LANES + I : I + SIDE)...);
    }
    if constexpr (SIDE > 1) swap_blocks<SIDE / 2>(rows, lanes);
}

INLINE void transpose(Floats *rows) {
    swap_blocks<LANES / 2>(rows, std::make_integer_sequence<int, LANES>());
}

// Calls take(i, values) for each i < length, where values[lane] = source[starts[lane] + i].
// It reads up to LANES - 1 floats past each run.
template <class Take>
INLINE void read_runs(const float *source, const Index *starts, Index length, Take take) {
    for (Index first = 0; first < length; first += LANES) {
        Floats block[LANES];
        UNROLLED(lane, LANES) block[lane] = load(source + first + starts[lane]);
        transpose(block);
        UNROLLED(i, LANES)
            if (first + i < length) take(first + i, block[i]);
    }
}

// The way back: calls put(lane, i, run) with that lane's values from i on, filled up with zeros.
template <class Put> INLINE void write_runs(const Floats *values, Index length, Put put) {
    for (Index first = 0; first < length; first += LANES) {
        Floats block[LANES];
        UNROLLED(i, LANES) block[i] = first + i < length ? values[first + i] : Floats{};
        transpose(block);
        UNROLLED(lane, LANES) put(lane, first, block[lane]);
    }
}

// Calls take(i, j, sum over k < inner of a(i, k) b(j, k)) for i < rows and j < columns, in blocks
// that fill the registers. With LOWER, it skips the blocks above the diagonal.
template <int ROWS = BLOCK_ROWS, int COLUMNS = 4, bool LOWER = false, class A, class B, class Take>
INLINE void multiply(Index rows, Index columns, Index inner, View<A> a, View<B> b, Take take) {
    for (Index top = 0; top < rows; top += ROWS) {
        const A *ours[ROWS];
        UNROLLED(i, ROWS) ours[i] = &a(std::min(top + i, rows - 1), 0);
        for (Index left = 0; left < columns && !(LOWER && left >= top + ROWS); left += COLUMNS) {
            const B *theirs[COLUMNS];
            UNROLLED(j, COLUMNS) theirs[j] = &b(std::min(left + j, columns - 1), 0);
            Floats sums[ROWS][COLUMNS] = {};
            for (Index k = 0; k < inner; ++k)
                UNROLLED(i, ROWS)
                    UNROLLED(j, COLUMNS)
                        sums[i][j] += ours[i][k * a.across] * theirs[j][k * b.across];
            UNROLLED(i, ROWS)
                UNROLLED(j, COLUMNS)
                    if (top + i < rows && left + j < columns) take(top + i, left + j, sums[i][j]);
        }
    }
}
