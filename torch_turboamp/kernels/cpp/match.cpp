// The nearest neighbours of reference patches. PatchTile.match defines them.
// A lane is one reference of a cell, so all lanes share their candidates.
#include <limits>
#include <numeric>
#include <vector>

#include "calls.h"

namespace {

struct Arguments {
    Threads threads;
    Index batch, channels, frames, height, width;
    Index depth, side;   // of a patch
    Index size;          // of a group; no more than the candidates of a cell
    const float *image;  // (batch, channels, frames, height, width)
    struct Axis {
        Index cells, references, window;
        const Index *positions;  // (cells, references)
        const Index *first;      // (cells,), where the window of candidates starts
    } axes[3];
    Index *groups;  // (batch, cells, references of a cell, size)
};

// Candidates whose distances are summed at once, to hide the latency of each sum.
constexpr int AT_ONCE = 8;
// Piles for each patch of a group. More give a tighter bound, which takes longer to find.
constexpr Index PILES = 3;
constexpr std::int32_t FARTHEST = std::numeric_limits<std::int32_t>::max(), INFINITE = 0x7f800000;

// Squared distances, as integers in the same order, with NaN as infinity.
void measure(const float *image, const std::vector<Index> &values, const Index *references,
             const std::vector<Index> &candidates, Ints *distances) {
    Index length = values.size(), count = candidates.size();
    Matrix<Floats> own(1, length);
    for (Index v = 0; v < length; ++v)
        for (int lane = 0; lane < LANES; ++lane)
            own[0][v][lane] = image[references[lane] + values[v]];
    for (Index first = 0; first < count; first += AT_ONCE) {
        const float *others[AT_ONCE];
        UNROLLED(j, AT_ONCE) others[j] = image + candidates[std::min(first + j, count - 1)];
        Floats sums[AT_ONCE] = {};
        for (Index v = 0; v < length; ++v)
            UNROLLED(j, AT_ONCE) {
                Floats difference = own[0][v] - others[j][values[v]];
                sums[j] += difference * difference;
            }
        UNROLLED(j, AT_ONCE)
            if (first + j < count)
                distances[first + j] = least((Ints)sums[j] & FARTHEST, Ints{} + INFINITE);
    }
}

// A distance that at least `size` candidates are within, and not many more. The candidates are
// dealt into piles, and it is the size-th least of the piles' minima.
Ints bound(const Ints *distances, Index count, Index size) {
    Index piles = std::min(count, PILES * size | 1);
    std::vector<Ints> sorted(size, Ints{} + FARTHEST);
    for (Index pile = 0; pile < piles; ++pile) {
        Ints value = distances[pile];
        for (Index i = pile + piles; i < count; i += piles) value = least(value, distances[i]);
        for (Ints &held : sorted) value = greatest(value, std::exchange(held, least(held, value)));
    }
    return sorted.back();
}

// The indices of the `size` least distances, nearest first.
std::vector<Ints> nearest(const Ints *distances, Index count, Index size) {
    // List each lane's candidates within the bound.
    Ints limit = bound(distances, count, size), lengths = {};
    Matrix<std::int32_t> lists(LANES, count);
    for (Index first = 0; first < count; first += 31) {
        Ints within = {};
        for (int bit = 0; bit < 31 && first + bit < count; ++bit)
            within |= (distances[first + bit] <= limit) & (1 << bit);
        for (int lane = 0; lane < LANES; ++lane)
            for (std::int32_t bits = within[lane]; bits; bits &= bits - 1)
                lists[lane][lengths[lane]++] = first + __builtin_ctz(bits);
    }
    // Sort the lists by insertion, all at once.
    std::vector<Ints> sorted(size, Ints{} + FARTHEST), indices(size, Ints{});
    for (Index place = 0;; ++place) {
        Ints value = Ints{} + FARTHEST, index = {};
        bool any = false;
        for (int lane = 0; lane < LANES; ++lane)
            if (place < lengths[lane]) {
                index[lane] = lists[lane][place];
                value[lane] = distances[index[lane]][lane];
                any = true;
            }
        if (!any) return indices;
        Ints newcomer = value;
        for (Index k = 0; k < size && k <= place; ++k) {
            Ints moves = newcomer < sorted[k], held = sorted[k], its_index = indices[k];
            sorted[k] = moves ? value : held, indices[k] = moves ? index : its_index;
            value = moves ? held : value, index = moves ? its_index : index;
        }
    }
}

void match_cell(const Arguments &a, const std::vector<Index> &values, Index task) {
    const auto &[time, down, across] = a.axes;
    Index x = task % across.cells, y = task / across.cells % down.cells;
    Index t = task / across.cells / down.cells % time.cells;
    Index image = task / across.cells / down.cells / time.cells;
    // The candidates' first pixels, and the references' places among them.
    std::vector<Index> candidates(time.window * down.window * across.window), references;
    for (Index line = 0, width = across.window; line < time.window * down.window; ++line) {
        Index row =
            (time.first[t] + line / down.window) * a.height + down.first[y] + line % down.window;
        std::iota(&candidates[line * width], &candidates[line * width] + width,
                  row * a.width + across.first[x]);
    }
    auto place = [](const Arguments::Axis &axis, Index cell, Index i) {
        return axis.positions[cell * axis.references + i] - axis.first[cell];
    };
    for (Index i = 0; i < time.references; ++i)
        for (Index j = 0; j < down.references; ++j)
            for (Index k = 0; k < across.references; ++k)
                references.push_back((place(time, t, i) * down.window + place(down, y, j)) *
                                         across.window +
                                     place(across, x, k));

    Index count = candidates.size(), members = references.size(), frame = a.height * a.width;
    Matrix<Ints> distances(1, count);
    for (Index first = 0; first < members; first += LANES) {
        Index own[LANES], used = std::min<Index>(LANES, members - first);
        for (int lane = 0; lane < LANES; ++lane)
            own[lane] = candidates[references[first + lane % used]];
        measure(a.image + image * a.channels * a.frames * frame, values, own, candidates,
                distances[0]);
        for (int lane = 0; lane < used; ++lane) distances[0][references[first + lane]][lane] = -1;
        std::vector<Ints> found = nearest(distances[0], count, a.size);
        Index *groups = a.groups + (task * members + first) * a.size;
        for (int lane = 0; lane < used; ++lane)
            for (Index k = 0; k < a.size; ++k) {
                // Patches are not numbered in the last side - 1 rows of a frame.
                Index corner = candidates[found[k][lane]];
                *groups++ = corner - (a.frames > 1 ? corner / frame * (a.side - 1) * a.width : 0);
            }
    }
}

void match(const Arguments &a) {
    Index cells = a.batch, room[] = {a.frames - a.depth, a.height - a.side, a.width - a.side};
    for (int d = 0; d < 3; ++d) {
        const Arguments::Axis &axis = a.axes[d];
        cells *= axis.cells;
        for (Index i = 0; i < axis.cells * axis.references; ++i) {
            Index first = axis.first[i / axis.references], last = first + axis.window - 1;
            if (first < 0 || last > room[d] || axis.positions[i] < first ||
                axis.positions[i] > last)
                throw std::out_of_range("window");
        }
    }
    std::vector<Index> values;  // where each value of a patch lies from its first
    for (Index c = 0; c < a.channels; ++c)
        for (Index t = 0; t < a.depth; ++t)
            for (Index i = 0; i < a.side * a.side; ++i)
                values.push_back(((c * a.frames + t) * a.height + i / a.side) * a.width +
                                 i % a.side);
    a.threads.each(cells, [&](Index task) { match_cell(a, values, task); });
}

}  // namespace

KERNEL(match_patches, Arguments, match)
