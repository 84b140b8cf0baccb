// The Wiener filter of every group of a tile, summed into its pixels. `_tile_sums` and `wiener`
// define it, and give the equations. A lane is one group.
#include <vector>

#include "calls.h"

namespace {

struct Arguments {
    Threads threads;
    Index batch, channels, frames, height, width;
    Index depth, side;  // of a patch
    Index count, size;  // of the groups
    Index terms;        // 1 for the sum of weights; 2 for that of weight rank too
    double least_ridge;
    const float *noisy, *guide;       // (batch, channels, frames, height, width)
    const float *profile;             // (batch, frames, height, width), or null
    const float *ridge, *mean_ridge;  // (batch,)
    const float *window, *cosines;    // (side,), and (side, side) with the vectors as columns
    const Index *groups;              // (batch, count, size)
    float *sums;                      // (batch, channels + terms, frames, height, width)
};

// The groups of one task. Fewer spread better over threads, and repeat more of their margins.
constexpr Index RUN = 256;

struct Corner {
    std::int32_t frame, row, column;
};

// One image, laid out for reading patches.
struct Source {
    Matrix<float> pixels;     // by frame, row, column, channel, and then noisy or guide
    Matrix<float> precision;  // of the patch at each corner, under a profile
    float ridge, mean_ridge;
};

// What one task adds to the frames and rows that its patches touch.
struct Sums {
    Index first_frame, frames, first_row, rows;
    Matrix<float> removed;  // by frame, row, column and channel
    Matrix<float> weights;  // weight and weight rank, at the patches' corners
};

// target[i] = sum over k of weights[k] source[i + k step], for i < count
void slide(const float *source, float *__restrict target, Index count, Index step,
           const float *weights, Index taps) {
    constexpr Index CACHED = 1024;
    std::fill_n(target, count, 0.f);
    for (Index start = 0; start < count; start += CACHED)
        for (Index k = 0; k < taps; ++k)
            for (Index i = start; i < std::min(count, start + CACHED); ++i)
                target[i] += weights[k] * source[i + k * step];
}

// The filter for LANES groups. A patch's values go by frame, row, column and channel.
class Filter {
    const Arguments &a;
    const Source &source;
    const Index m = a.size, run = a.side * a.channels, n = a.depth * a.side * run;
    // An odd length spreads a column over the cache's sets.
    Matrix<Floats> patches{m, n | 1}, guide{m, n | 1}, square{m, m | 1}, each{2, m}, means{3, n};
    Floats *const precision = each[0], *const inverse = each[1];
    Floats *const mean = means[0], *const guide_mean = means[1], *const spare = means[2];
    Floats whole;  // the sum of the precisions
    Matrix<float> taper{1, n};

    void gather(const Corner *const *corners) {
        for (Index i = 0; i < m; ++i) {
            Index starts[LANES];
            for (int lane = 0; lane < LANES; ++lane) {
                Corner corner = corners[lane][i];
                starts[lane] = (corner.frame * a.height + corner.row) * a.width + corner.column;
            }
            precision[i] = Floats{} + 1;
            for (int lane = 0; lane < LANES; ++lane) {
                if (a.profile) precision[i][lane] = source.precision[0][starts[lane]];
                starts[lane] *= 2 * a.channels;
            }
            Floats *ours = patches[i], *theirs = guide[i];
            for (Index t = 0; t < a.depth; ++t)
                for (Index y = 0; y < a.side; ++y, ours += run, theirs += run)
                    read_runs(source.pixels[t * a.height + y], starts, 2 * run,
                              [&](Index v, Floats x) {
                                  if (v & 1) theirs[v >> 1] = x;
                                  else ours[v >> 1] = x;
                              });
        }
    }

    void centre() {
        whole = Floats{};
        for (Index i = 0; i < m; ++i) whole += precision[i];
        Floats share = 1 / whole;
        View<Floats> weights{precision, 0, 1};
        multiply<1, 6>(1, n, m, weights, patches.view().transposed(),
                       [&](Index, Index v, Floats sum) { mean[v] = sum * share; });
        multiply<1, 6>(1, n, m, weights, guide.view().transposed(),
                       [&](Index, Index v, Floats sum) { guide_mean[v] = sum * share; });
        for (Index i = 0; i < m; ++i) {
            Floats scale = square_root(precision[i]), *ours = patches[i], *theirs = guide[i];
            for (Index v = 0; v < n; ++v) {
                ours[v] -= mean[v];
                theirs[v] = (theirs[v] - guide_mean[v]) * scale;
            }
        }
    }

    // In place, basis along both sides of each frame and channel of a patch.
    void transform(Floats *patch, View<const float> basis) {
        for (Index plane = 0; plane < a.depth * a.channels; ++plane) {
            Index first = plane / a.channels * a.side * run + plane % a.channels;
            View<Floats> x{patch + first, run, a.channels}, half{spare, a.side, 1};
            for (auto [from, to] : {std::pair{x, half}, std::pair{half, x}})
                multiply<3, 3>(a.side, a.side, a.side, basis, from,
                               [to = to](Index i, Index j, Floats sum) { to(i, j) = sum; });
        }
    }

    // Replaces the mean patch with its noise.
    void filter_mean() {
        View<const float> cosines{a.cosines, a.side, 1};
        transform(mean, cosines.transposed());
        transform(guide_mean, cosines.transposed());
        Floats variance = source.mean_ridge / whole;
        for (Index v = 0; v < n; ++v)
            mean[v] *= variance / (variance + guide_mean[v] * guide_mean[v]);
        for (Index t = 0; t < a.depth; ++t)
            std::fill_n(mean + t * a.side * run, a.channels, Floats{});
        transform(mean, cosines);
    }

    // Leaves L below the diagonal of `square`, and the reciprocals of its diagonal in `inverse`.
    void factorise() {
        View<Floats> lower = square.view();
        multiply<std::min(BLOCK_ROWS, 4), 4, true>(
            m, m, n, guide.view(), guide.view(),
            [&](Index i, Index j, Floats sum) { lower(i, j) = sum; });
        Floats energy = {};
        for (Index i = 0; i < m; ++i) energy += lower(i, i);
        Floats ridge = source.ridge + float(a.least_ridge) * energy;
        for (Index j = 0; j < m; ++j) {
            multiply<1, 4>(1, m - j, j, lower.from(j, 0), lower.from(j, 0),
                           [&](Index, Index i, Floats sum) { lower(j + i, j) -= sum; });
            inverse[j] = 1 / square_root(lower(j, j) + ridge);
            for (Index i = j + 1; i < m; ++i) lower(i, j) *= inverse[j];
        }
    }

    // Replaces the guide with W, a strip of columns at a time. Returns the rank.
    Floats substitute() {
        constexpr int STRIP = 6;
        Floats rank = {};
        for (Index left = 0; left < n; left += STRIP) {
            View<Floats> strip = guide.view().from(0, left);
            for (Index i = 0; i < m; ++i) {
                Floats energy = {};
                multiply<1, STRIP>(1, std::min<Index>(STRIP, n - left), i, square.view().from(i, 0),
                                   strip.transposed(), [&](Index, Index v, Floats sum) {
                                       Floats w = strip(i, v) = (strip(i, v) - sum) * inverse[i];
                                       energy += w * w;
                                   });
                rank += energy;
            }
        }
        return rank;
    }

    // Replaces the patches with what is removed from them.
    void remove() {
        View<Floats> inner = square.view(), p = patches.view(), w = guide.view();
        multiply(m, m, n, p, w, [&](Index i, Index j, Floats sum) { inner(i, j) = sum; });
        multiply(m, n, m, inner, w.transposed(),
                 [&](Index i, Index v, Floats sum) { p(i, v) -= sum; });
    }

    void scatter(const Corner *const *corners, Index used, Floats rank, Sums &sums) {
        Floats share = 1 / (1 + rank);
        for (Index i = 0; i < m; ++i) {
            // The precision to the power _CALM.
            Floats weight = share * precision[i] * square_root(precision[i]);
            Floats ranked = weight * rank;
            Floats *values = patches[i];
            for (Index v = 0; v < n; ++v) values[v] = (values[v] + mean[v]) * weight * taper[0][v];
            Index starts[LANES];
            for (int lane = 0; lane < used; ++lane) {
                Corner corner = corners[lane][i];
                Index row =
                    (corner.frame - sums.first_frame) * sums.rows + corner.row - sums.first_row;
                Index start = row * a.width + corner.column;
                for (Index t = 0; t < a.depth; ++t) {
                    float *pair = sums.weights[t * sums.rows] + 2 * start;
                    pair[0] += weight[lane], pair[1] += ranked[lane];
                }
                starts[lane] = start * a.channels;
            }
            for (Index t = 0; t < a.depth; ++t)
                for (Index y = 0; y < a.side; ++y, values += run) {
                    float *row = sums.removed[t * sums.rows + y];
                    write_runs(values, run, [&](int lane, Index v, Floats x) {
                        if (lane >= used) return;
                        // A short addition crosses fewer cache lines.
                        if (run <= LANES / 2) add_to<LANES / 2>(row + starts[lane], x);
                        else add_to<LANES>(row + starts[lane] + v, x);
                    });
                }
        }
    }

  public:
    Filter(const Arguments &a, const Source &source) : a(a), source(source) {
        for (Index v = 0; v < n; ++v)
            taper[0][v] = a.window[v / run % a.side] * a.window[v % run / a.channels];
    }

    void apply(const Corner *first, Index used, Sums &sums) {
        const Corner *corners[LANES];
        for (int lane = 0; lane < LANES; ++lane) corners[lane] = first + lane % used * m;
        gather(corners);
        centre();
        filter_mean();
        factorise();
        Floats rank = substitute();
        remove();
        scatter(corners, used, rank, sums);
    }
};

Sums filter_run(const Arguments &a, const Source &source, const Index *groups, Index count) {
    Index rows = a.height - a.side + 1, numbers = (a.frames - a.depth + 1) * rows * a.width;
    std::vector<Corner> corners(count * a.size);
    Corner low{INT32_MAX, INT32_MAX, 0}, high{};
    for (Corner &corner : corners) {
        Index number = *groups++, line = number / a.width, column = number % a.width;
        if (number < 0 || number >= numbers || column > a.width - a.side)
            throw std::out_of_range("patch");
        corner.frame = a.frames > 1 ? line / rows : 0;
        corner.row = line - corner.frame * rows, corner.column = column;
        low.frame = least(low.frame, corner.frame), high.frame = greatest(high.frame, corner.frame);
        low.row = least(low.row, corner.row), high.row = greatest(high.row, corner.row);
    }
    Sums sums{low.frame, high.frame - low.frame + a.depth, low.row, high.row - low.row + a.side, {},
              {}};
    Index lines = sums.frames * sums.rows;
    sums.removed = Matrix<float>::zeros(lines + ceil_div(LANES, a.width), a.width * a.channels);
    sums.weights = Matrix<float>::zeros(lines, 2 * a.width);
    Filter filter(a, source);
    for (Index first = 0; first < count; first += LANES)
        filter.apply(&corners[first * a.size], std::min<Index>(LANES, count - first), sums);
    return sums;
}

// 1 / rms(profile) over the patch at each corner, as the mean of its frames.
Matrix<float> patch_precisions(const Arguments &a, const float *profile) {
    Index frame = a.height * a.width, pixels = a.frames * frame;
    Index corners = pixels - (a.side - 1) * (a.width + 1);
    Matrix<float> result(1, pixels), scratch(1, pixels);
    float *x = result[0], *y = scratch[0];
    std::vector<float> flat(a.side, 1.f / a.side), frames(a.depth, 1.f / a.depth);
    for (Index i = 0; i < pixels; ++i) x[i] = profile[i] * profile[i];
    slide(x, y, pixels - (a.side - 1), 1, flat.data(), a.side);
    slide(y, x, corners, a.width, flat.data(), a.side);
    for (Index i = 0; i < corners; ++i) y[i] = 1 / std::sqrt(x[i]);
    slide(y, x, corners - (a.depth - 1) * frame, frame, frames.data(), a.depth);
    return result;
}

// Adds up one frame of all tasks, in their order, and spreads the weights over their patches.
void collect(const Arguments &a, const std::vector<Sums> &parts, Index t, float *target) {
    Index frame = a.height * a.width, plane = a.frames * frame,
          margin = (a.side - 1) * (a.width + 1);
    auto weights = Matrix<float>::zeros(3, margin + frame);
    for (Index c = 0; c < a.channels; ++c) std::fill_n(target + c * plane, frame, 0.f);
    for (const Sums &part : parts) {
        if (t < part.first_frame || t >= part.first_frame + part.frames) continue;
        Index line = (t - part.first_frame) * part.rows, first = part.first_row * a.width;
        const float *removed = part.removed[line], *pairs = part.weights[line];
        for (Index c = 0; c < a.channels; ++c)
            for (Index i = 0; i < part.rows * a.width; ++i)
                target[c * plane + first + i] += removed[i * a.channels + c];
        float *weight = weights[0] + margin + first, *ranked = weights[1] + margin + first;
        for (Index i = 0; i < part.rows * a.width; ++i)
            weight[i] += pairs[2 * i], ranked[i] += pairs[2 * i + 1];
    }
    for (Index term = 0; term < a.terms; ++term) {
        Index lead = (a.side - 1) * a.width;
        slide(weights[term] + a.side - 1, weights[2], lead + frame, -1, a.window, a.side);
        slide(weights[2] + lead, target + (a.channels + term) * plane, frame, -a.width, a.window,
              a.side);
    }
}

void filter_image(const Arguments &a, Index image, Threads threads) {
    Index frame = a.height * a.width, pixels = a.frames * frame, C = a.channels;
    Index lines = a.frames * a.height, slack = ceil_div(LANES, a.width);
    Source source{{lines + slack, 2 * C * a.width}, {}, a.ridge[image], a.mean_ridge[image]};
    std::fill_n(source.pixels[lines], LANES, 0.f);
    for (Index c = 0; c < C; ++c) {
        const float *noisy = a.noisy + (image * C + c) * pixels;
        const float *guide = a.guide + (image * C + c) * pixels;
        float *pair = source.pixels[0] + 2 * c;
        for (Index i = 0; i < pixels; ++i)
            pair[2 * C * i] = noisy[i], pair[2 * C * i + 1] = guide[i];
    }
    if (a.profile) source.precision = patch_precisions(a, a.profile + image * pixels);
    std::vector<Sums> parts(ceil_div(a.count, RUN));
    threads.each(parts.size(), [&](Index task) {
        const Index *groups = a.groups + (image * a.count + task * RUN) * a.size;
        parts[task] = filter_run(a, source, groups, std::min(RUN, a.count - task * RUN));
    });
    threads.each(a.frames, [&](Index t) {
        collect(a, parts, t, a.sums + image * (C + a.terms) * pixels + t * frame);
    });
}

void filter(const Arguments &a) {
    a.threads.each_image(a.batch, [&](Index image, Threads own) { filter_image(a, image, own); });
}

}  // namespace

KERNEL(filter_groups, Arguments, filter)
