// The tree pass on whole images: cuts them into the trees of each shift, and adds those back up.
#include "forest.h"

namespace trees {

// The pixels of one task. Fewer spread better over threads, and take longer to add up.
constexpr Index RUN_PIXELS = 32768;

template <Index CHANNELS>
std::vector<float> pass_run(const Arguments &a, const Image &image, Index first, Index stop) {
    Forest<CHANNELS> forest(a, image);
    for (; first < stop; first += LANES) forest.apply(first, std::min<Index>(LANES, stop - first));
    return forest.sums();
}

Table make_table(const Arguments &a, const Image &image, Index j) {
    Index C = a.channels, K = a.states, bands = j < a.upper ? 3 : 15, n = bands * image.pairs;
    Table table{bands, n, {K, n}, {K, n}, {K, n}, {1, K}};
    for (Index k = 0; k < K; ++k) {
        table.passed[0][k] = C * (bands + (j == 0));
        for (Index band = 0; band < bands; ++band) {
            Index matrix = (image.number * K + k) * (3 * a.upper + 15) + 3 * j + band;
            View<const float> precision{a.precision + matrix * C * C, C, 1};
            each_pair(C, [&](Index p, Index c, Index d) {
                float square = 0, both = c == d ? 1 : 2;
                for (Index e = 0; e < C; ++e) square += precision(c, e) * precision(e, d);
                p += band * image.pairs;
                table.precision[k][p] = precision(c, d);
                table.evidence[k][p] = -0.5f * both * precision(c, d);
                table.squares[k][p] = both * square;
                if (c == d) table.passed[0][k] -= precision(c, c);
            });
        }
    }
    return table;
}

// Undoes Forest::sums, for the total over all tasks.
void report(const Arguments &a, const Image &image, const std::vector<std::vector<float>> &parts) {
    Index C = a.channels, K = a.states, tiers = a.upper + 1, b = image.number, place = 0;
    auto next = [&] {
        double total = 0;
        for (const std::vector<float> &part : parts) total += part[place];
        ++place;
        return float(total);
    };
    auto symmetric = [&](float *matrix) {
        each_pair(C,
                  [&](Index, Index c, Index d) { matrix[c * C + d] = matrix[d * C + c] = next(); });
    };
    for (Index j = 0; j < tiers; ++j) {
        for (Index k = 0; k < K; ++k) a.counts[(b * K + k) * tiers + j] = next();
        for (Index k = 0; k < K; ++k)
            for (Index band = 0; band < image.tables[j].bands; ++band)
                symmetric(a.scatter + ((b * K + k) * (3 * a.upper + 15) + 3 * j + band) * C * C);
        for (Index i = 0, first = (b * a.upper + j - 1) * K * K; i < K * K; ++i)
            if (float pairs = next(); j) a.edges[first + i] = a.transitions[first + i] * pairs;
        symmetric(a.noise_scatter + (b * tiers + j) * C * C);
    }
}

Index reflect(Index position, Index size) {
    position = (position % (2 * size) + 2 * size) % (2 * size);
    return std::min(position, 2 * size - 1 - position);
}

// The sum of values, in lanes so that it is fast and loses little to rounding.
double total(const float *values, Index count) {
    double sums[LANES] = {}, sum = 0;
    for (Index i = 0; i + LANES <= count; i += LANES)
        for (int lane = 0; lane < LANES; ++lane) sums[lane] += values[i + lane];
    for (Index i = count - count % LANES; i < count; ++i) sum += values[i];
    for (double part : sums) sum += part;
    return sum;
}

void fill_canvas(const Arguments &a, const Image &image, Threads threads) {
    Index C = a.channels, W = a.width, pixels = a.height * W;
    const float *noisy = a.noisy + image.number * C * pixels;
    View<const float> whitening{a.whitening + image.number * C * C, C, 1};
    std::vector<float> means;
    for (Index c = 0; c < C; ++c) means.push_back(total(noisy + c * pixels, pixels) / pixels);
    std::vector<std::pair<Index, Index>> margin;
    for (Index x = -image.side; x < image.canvas.columns - image.side; ++x)
        if (x < 0 || x >= W) margin.emplace_back(x, reflect(x, W));
    threads.each_strip(image.canvas.rows, W, [&](Index first, Index stop) {
        for (Index line = first; line < stop; ++line) {
            Index plane = line / image.canvas_rows();
            Index start = reflect(line % image.canvas_rows() - image.side, a.height) * W;
            float *row = image.canvas[line] + image.side;
            if (plane == C) std::copy_n(a.profile + image.number * pixels + start, W, row);
            else std::fill_n(row, W, 0.f);
            for (Index c = 0; c < C && plane < C; ++c) {
                float weight = whitening(plane, c), mean = means[c];
                for (Index x = 0; x < W; ++x)
                    row[x] += weight * (noisy[c * pixels + start + x] - mean);
            }
            for (auto [x, mirror] : margin) row[x] = row[mirror];
        }
    });
}

// Averages the shifts, with the approximation's noise, and takes that from the image.
void add_up(const Arguments &a, const Image &image, Threads threads) {
    Index C = a.channels, W = a.width, pixels = a.height * W, side = image.side;
    for (Index c = 0; c < C; ++c) {
        float *roots = image.roots[c];
        double squares = 0;
        for (Index tree = 0; tree < image.trees; ++tree) squares += roots[tree] * roots[tree];
        float energy = a.energy[image.number * C + c] =
            greatest(a.least_energy, squares / image.trees);
        for (Index tree = 0; tree < image.trees; ++tree) roots[tree] /= energy * side;
    }
    View<const float> colouring{a.colouring + image.number * C * C, C, 1};
    threads.each_strip(a.height, W, [&](Index first, Index stop) {
        Matrix<float> sums(image.outputs, W), row(1, a.columns * side);
        for (Index y = first; y < stop; ++y) {
            std::fill_n(sums[0], image.outputs * W, 0.f);
            for (Index shift = 0; shift < a.shifts; ++shift)
                for (Index plane = 0; plane < image.outputs; ++plane) {
                    Index down = y + a.offsets[2 * shift], inner = down % side * side;
                    Index tree = (shift * a.rows + down / side) * a.columns;
                    for (Index x = 0; x < row.columns; x += side, ++tree) {
                        const float *removed = image.removed[tree * image.outputs + plane] + inner;
                        float root = plane < C ? image.roots[plane][tree] : 0, *target = row[0] + x;
                        Index i = 0;
                        for (; i + LANES <= side; i += LANES)
                            store(target + i, load(removed + i) + root);
                        for (; i < side; ++i) target[i] = removed[i] + root;
                    }
                    const float *moved = row[0] + a.offsets[2 * shift + 1];
                    float *sum = sums[plane], share = 1.f / a.shifts;
                    for (Index x = 0; x < W; ++x) sum[x] += share * moved[x];
                }
            for (Index c = 0; c < C; ++c) {
                Index start = (image.number * C + c) * pixels + y * W;
                std::copy_n(a.noisy + start, W, a.image + start);
                for (Index d = 0; d < C; ++d) {
                    float weight = colouring(c, d), *sum = sums[d];
                    for (Index x = 0; x < W; ++x) a.image[start + x] -= weight * sum[x];
                }
            }
            if (a.slope) std::copy_n(sums[C], W, a.slope + image.number * pixels + y * W);
        }
    });
}

void pass_image(const Arguments &a, Index number, Threads threads) {
    Index C = a.channels, side = Index(4) << a.upper, trees = a.shifts * a.rows * a.columns;
    Index inputs = C + (a.profile != nullptr), outputs = C + (a.slope != nullptr);
    Image image{number,
                side,
                trees,
                C * (C + 1) / 2,
                inputs,
                outputs,
                {},
                {inputs * (a.rows + 1) * side, (a.columns + 1) * side + (side < LANES ? LANES : 0)},
                {trees * outputs, side * side},
                {C, trees}};
    for (Index j = 0; j <= a.upper; ++j) image.tables.push_back(make_table(a, image, j));
    fill_canvas(a, image, threads);
    Index run = std::max<Index>(LANES, RUN_PIXELS / (side * side));
    std::vector<std::vector<float>> parts(ceil_div(trees, run));
    auto pass = C == 1 ? pass_run<1> : C == 2 ? pass_run<2> : C == 3 ? pass_run<3> : pass_run<4>;
    threads.each(parts.size(), [&](Index task) {
        parts[task] = pass(a, image, task * run, std::min(trees, (task + 1) * run));
    });
    report(a, image, parts);
    add_up(a, image, threads);
}

void pass_batch(const Arguments &a) {
    Index side = Index(4) << a.upper;
    if (a.channels < 1 || a.channels > 4) throw std::out_of_range("channels");
    for (Index i = 0; i < 2 * a.shifts; ++i) {
        Index room = i % 2 ? a.columns * side - a.width : a.rows * side - a.height;
        if (a.offsets[i] < 0 || a.offsets[i] > std::min(side, room))
            throw std::out_of_range("shift");
    }
    a.threads.each_image(a.batch, [&](Index image, Threads own) { pass_image(a, image, own); });
}

}  // namespace trees

KERNEL(pass_trees, trees::Arguments, trees::pass_batch)
