// One pass of the translation-invariant tree with Haar levels over leaves of 4x4 cosines.
// `Inference` and `sum_product` define it, and give the equations. A lane is one tree.
#pragma once

#include <vector>

#include "calls.h"

namespace trees {

struct Arguments {
    Threads threads;
    Index batch, channels, height, width;
    Index upper;                  // the tiers above the leaves
    Index shifts, rows, columns;  // of the trees
    Index states;
    Index masked;  // whether to leave leaves outside the image out of the sums
    double least_probability, least_energy;
    const Index *offsets;                // (shifts, 2), each less than a tree's side
    const float *noisy;                  // (batch, channels, height, width)
    const float *profile;                // (batch, height, width), or null
    const float *whitening, *colouring;  // (batch, channels, channels)
    const float *precision;              // (batch, states, bands, channels, channels)
    const float *log_scales;             // (batch, states, tiers)
    const float *transitions;            // (batch, upper, states, states)
    float *image;                        // like noisy
    float *energy;                       // (batch, channels), of the approximation
    float *counts, *scatter, *edges;     // like log_scales, precision and transitions
    float *noise_scatter;                // (batch, tiers, channels, channels)
    float *slope;                        // like profile, or null
    float *beliefs;                      // (batch, rows columns, nodes, states), or null
};

// One image's model for a tier. Products of channels c >= d are listed band by band.
struct Table {
    Index bands, products;
    Matrix<float> precision;          // (states, products)
    Matrix<float> evidence, squares;  // the same, as weights of the products
    Matrix<float> passed;             // (1, states), the derivatives' constant terms
};

struct Image {
    Index number, side, trees, pairs;
    Index inputs, outputs;  // planes: the channels, and then any profile or slope
    std::vector<Table> tables;
    Matrix<float> canvas;   // the planes in unit noise, with a mirrored margin of `side`
    Matrix<float> removed;  // (trees outputs, side side), without the approximation
    Matrix<float> roots;    // (channels, trees)
    Index canvas_rows() const { return canvas.rows / inputs; }
};

// Calls visit(p, c, d) for the p-th pair of channels.
template <class Visit> INLINE void each_pair(Index channels, Visit visit) {
    for (Index c = 0, p = 0; c < channels; ++c)
        for (Index d = 0; d <= c; ++d) visit(p++, c, d);
}

// Its own inverse.
INLINE void haar(Floats *x) {
    Floats top = x[0] + x[1], bottom = x[2] + x[3], upper = x[0] - x[1], lower = x[2] - x[3];
    x[0] = (top + bottom) * 0.5f, x[1] = (top - bottom) * 0.5f;
    x[2] = (upper + lower) * 0.5f, x[3] = (upper - lower) * 0.5f;
}

// The orthonormal DCT-II of 4x4 values, or its inverse.
template <bool INVERSE> INLINE void cosines(Floats *block) {
    constexpr float NEAR = 0.65328148f, FAR = 0.27059805f;  // cos(pi/8), cos(3 pi/8), over sqrt(2)
    UNROLLED(line, 8) {
        int step = line < 4 ? 1 : 4;
        Floats *x = line < 4 ? block + 4 * line : block + line - 4;
        Floats &a = x[0], &b = x[step], &c = x[2 * step], &d = x[3 * step];
        if (INVERSE) {
            Floats outer = (a + c) * 0.5f, inner = (a - c) * 0.5f;
            Floats wide = NEAR * b + FAR * d, narrow = FAR * b - NEAR * d;
            a = outer + wide, b = inner + narrow, c = inner - narrow, d = outer - wide;
        } else {
            Floats outer = a + d, inner = b + c, wide = a - d, narrow = b - c;
            a = (outer + inner) * 0.5f, b = NEAR * wide + FAR * narrow;
            c = (outer - inner) * 0.5f, d = FAR * wide - NEAR * narrow;
        }
    }
}

// The nodes of one depth, row by row, and the sums over them.
struct Tier {
    Index depth, nodes;
    Matrix<Floats> means;                      // (nodes, channels)
    Matrix<Floats> details;                    // (nodes, bands channels)
    Matrix<Floats> products;                   // (nodes, products)
    Matrix<Floats> upward, message, marginal;  // (nodes, states)
    Matrix<Floats> profile, slope;             // (1, nodes)
    Matrix<Floats> counts, scatter, edges, noise_scatter;

    Tier(Index depth, const Table &table, Index channels, Index states)
        : depth(depth), nodes(Index(1) << 2 * depth), means(nodes, channels),
          details(nodes, table.bands * channels), products(nodes, table.products),
          upward(nodes, states), message(nodes, states), marginal(nodes, states), profile(1, nodes),
          slope(1, nodes), counts(Matrix<Floats>::zeros(1, states)),
          scatter(Matrix<Floats>::zeros(states, table.products)),
          edges(Matrix<Floats>::zeros(states, states)),
          noise_scatter(Matrix<Floats>::zeros(1, table.products / table.bands)) {}

    Index row(Index node) const { return node >> depth; }
    Index column(Index node) const { return node & ((Index(1) << depth) - 1); }
    Index child(Index node, int which) const {
        return ((2 * row(node) + which / 2) << (depth + 1)) + 2 * column(node) + which % 2;
    }
};

// The pass on LANES trees at a time. CHANNELS is fixed so that the loops over them unroll.
template <Index CHANNELS> class Forest {
    static constexpr Index C = CHANNELS, PAIRS = C * (C + 1) / 2;
    const Arguments &a;
    const Image &image;
    const Index K = a.states, side = image.side;
    std::vector<Tier> tiers;
    Matrix<Floats> pixels{C + 1, side * side};
    Matrix<Floats> mixed{side * side / 16, 15 * PAIRS};  // each node's mean precision
    Ints top, left;                                      // of each tree, in the image

    View<const float> transition(Index j) const {
        return {a.transitions + (image.number * a.upper + j - 1) * K * K, K, 1};
    }

    Floats *leaf(Index plane, Index node) const {
        return pixels[plane] + 4 * (tiers.back().row(node) * side + tiers.back().column(node));
    }

    void read(Index first, Index used) {
        Index starts[LANES];
        for (int lane = 0; lane < LANES; ++lane) {
            Index tree = first + lane % used, shift = tree / (a.rows * a.columns);
            top[lane] = tree / a.columns % a.rows * side - a.offsets[2 * shift];
            left[lane] = tree % a.columns * side - a.offsets[2 * shift + 1];
            starts[lane] = (top[lane] + side) * image.canvas.columns + left[lane] + side;
        }
        for (Index plane = 0; plane < image.inputs; ++plane)
            for (Index y = 0; y < side; ++y) {
                Floats *row = pixels[plane] + y * side;
                read_runs(image.canvas[plane * image.canvas_rows() + y], starts, side,
                          [&](Index x, Floats values) { row[x] = values; });
            }
    }

    void analyse(Index j) {
        Tier &tier = tiers[j];
        for (Index node = 0; node < tier.nodes; ++node) {
            Floats *details = tier.details[node], profile = {};
            for (Index c = 0; c < C; ++c) {
                if (j == a.upper) {
                    Floats x[16], *corner = leaf(c, node);
                    UNROLLED(i, 16) x[i] = corner[i / 4 * side + i % 4];
                    cosines<false>(x);
                    tier.means[node][c] = x[0];
                    UNROLLED(i, 15) details[i * C + c] = x[i + 1];
                } else {
                    Floats x[4];
                    UNROLLED(i, 4) x[i] = tiers[j + 1].means[tier.child(node, i)][c];
                    haar(x);
                    tier.means[node][c] = x[0];
                    UNROLLED(i, 3) details[i * C + c] = x[i + 1];
                }
            }
            for (int i = 0; i < 4 && a.profile; ++i)
                profile += j == a.upper ? leaf(C, node)[i * (side + 1)]
                                        : tiers[j + 1].profile[0][tier.child(node, i)];
            tier.profile[0][node] = a.profile ? profile * 0.25f : Floats{} + 1;
            Floats scale = 1 / tier.profile[0][node], *products = tier.products[node];
            for (Index band = 0, bands = image.tables[j].bands; band < bands; ++band)
                each_pair(C, [&](Index p, Index c, Index d) {
                    products[band * PAIRS + p] =
                        details[band * C + c] * details[band * C + d] * scale;
                });
        }
    }

    void pass_up(Index j) {
        Tier &tier = tiers[j];
        const Table &table = image.tables[j];
        const float *log_scales = a.log_scales + image.number * K * (a.upper + 1) + j;
        View<Floats> upward = tier.upward.view(), message = tier.message.view();
        multiply(K, tier.nodes, table.products, table.evidence.view(), tier.products.view(),
                 [=, step = a.upper + 1](Index k, Index node, Floats sum) {
                     upward(node, k) = sum + log_scales[k * step];
                 });
        for (Index node = 0; node < tier.nodes; ++node) {
            Floats *weights = tier.upward[node], peak = weights[0], total = {};
            for (Index k = 1; k < K; ++k) peak = greatest(peak, weights[k]);
            for (Index k = 0; k < K; ++k) weights[k] = exponential(weights[k] - peak);
            for (int i = 0; i < 4 && j < a.upper; ++i)
                for (Index k = 0; k < K; ++k)
                    weights[k] *= tiers[j + 1].message[tier.child(node, i)][k];
            for (Index k = 0; k < K; ++k) total += weights[k];
            Floats scale = 1 / total;
            for (Index k = 0; k < K; ++k)
                weights[k] = weights[k] * scale + float(a.least_probability);
        }
        if (j)
            multiply(K, tier.nodes, K, transition(j), upward,
                     [=](Index k, Index node, Floats sum) { message(node, k) = sum; });
    }

    void pass_down(Index j) {
        Tier &tier = tiers[j], &above = tiers[j - 1];
        View<Floats> others = tier.message.view(), upward = tier.upward.view();
        View<Floats> edges = tier.edges.view(), marginal = tier.marginal.view();
        for (Index node = 0; node < above.nodes; ++node)
            for (int i = 0; i < 4; ++i) {
                Floats *message = tier.message[above.child(node, i)];
                for (Index k = 0; k < K; ++k) message[k] = above.marginal[node][k] / message[k];
            }
        multiply<BLOCK_ROWS, 3>(K, K, tier.nodes, others.transposed(), upward.transposed(),
                                [=](Index from, Index to, Floats sum) { edges(from, to) += sum; });
        multiply(
            K, tier.nodes, K, transition(j).transposed(), others,
            [=](Index k, Index node, Floats sum) { marginal(node, k) = sum * upward(node, k); });
    }

    void mask_leaves() {
        Tier &tier = tiers.back();
        for (Index node = 0; node < tier.nodes; ++node) {
            Ints y = top + int(4 * tier.row(node)), x = left + int(4 * tier.column(node));
            Ints inside = (y > -4) & (y < int(a.height)) & (x > -4) & (x < int(a.width));
            Floats factor = inside ? Floats{} + 1 : Floats{};
            for (Index k = 0; k < K; ++k) tier.marginal[node][k] *= factor;
        }
    }

    // Adds the tier to the sums, and replaces its details with their noise.
    void shrink(Index j) {
        Tier &tier = tiers[j];
        const Table &table = image.tables[j];
        View<Floats> marginal = tier.marginal.view(), scatter = tier.scatter.view();
        View<Floats> precision = mixed.view();
        multiply(K, table.products, tier.nodes, marginal.transposed(),
                 tier.products.view().transposed(),
                 [=](Index k, Index p, Floats sum) { scatter(k, p) += sum; });
        multiply<std::min(BLOCK_ROWS, 5)>(
            table.products, tier.nodes, K, table.precision.view().transposed(), marginal,
            [=](Index p, Index node, Floats sum) { precision(node, p) = sum; });
        for (Index node = 0; node < tier.nodes; ++node) {
            for (Index k = 0; k < K; ++k) tier.counts[0][k] += marginal(node, k);
            Floats squares[PAIRS] = {}, energy = {};
            for (Index band = 0; band < table.bands; ++band) {
                Floats *detail = tier.details[node] + band * C, noise[C] = {};
                each_pair(C, [&](Index p, Index c, Index d) {
                    noise[c] += precision(node, band * PAIRS + p) * detail[d];
                    if (c != d) noise[d] += precision(node, band * PAIRS + p) * detail[c];
                });
                each_pair(C, [&](Index p, Index c, Index d) { squares[p] += noise[c] * noise[d]; });
                for (Index c = 0; c < C; ++c) detail[c] = noise[c];
            }
            each_pair(C, [&](Index p, Index c, Index d) {
                tier.noise_scatter[0][p] += squares[p];
                if (c == d) energy += squares[p];
            });
            if (a.slope) tier.slope[0][node] = -energy / tier.profile[0][node];
        }
        if (a.slope)
            multiply(K, tier.nodes, table.products, table.squares.view(), tier.products.view(),
                     [=, slope = tier.slope[0], passed = table.passed[0]](Index k, Index node,
                                                                          Floats sum) {
                         slope[node] += (sum + passed[k]) * marginal(node, k);
                     });
    }

    // Hands the tier's noise and slope down to its children, or to its pixels.
    void synthesise(Index j) {
        Tier &tier = tiers[j];
        for (Index node = 0; node < tier.nodes; ++node) {
            for (Index c = 0; c < C; ++c) {
                const Floats *details = tier.details[node] + c;
                if (j == a.upper) {
                    Floats x[16], *corner = leaf(c, node);
                    x[0] = tier.means[node][c];
                    UNROLLED(i, 15) x[i + 1] = details[i * C];
                    cosines<true>(x);
                    UNROLLED(i, 16) corner[i / 4 * side + i % 4] = x[i];
                } else {
                    Floats x[] = {tier.means[node][c], details[0], details[C], details[2 * C]};
                    haar(x);
                    UNROLLED(i, 4) tiers[j + 1].means[tier.child(node, i)][c] = x[i];
                }
            }
            if (!a.slope) continue;
            Floats slope = tier.slope[0][node];
            for (int i = 0; i < 4 && j < a.upper; ++i)
                tiers[j + 1].slope[0][tier.child(node, i)] += slope * 0.25f;
            for (int i = 0; i < 4 && j == a.upper; ++i)
                std::fill_n(leaf(C, node) + i * side, 4, slope * (1.f / (16 * C)));
        }
    }

    void write(Index first, Index used) {
        for (Index plane = 0; plane < image.outputs; ++plane)
            write_runs(pixels[plane], side * side, [&](int lane, Index i, Floats run) {
                if (lane < used)
                    store(image.removed[(first + lane) * image.outputs + plane] + i, run);
            });
        Index unshifted = a.rows * a.columns, nodes = (4 * tiers.back().nodes - 1) / 3;
        for (int lane = 0; a.beliefs && lane < used && first + lane < unshifted; ++lane) {
            float *beliefs = a.beliefs + (image.number * unshifted + first + lane) * nodes * K;
            for (const Tier &tier : tiers)
                for (Index i = 0; i < tier.nodes * K; ++i) *beliefs++ = tier.marginal[0][i][lane];
        }
    }

  public:
    Forest(const Arguments &a, const Image &image) : a(a), image(image) {
        for (Index j = 0; j <= a.upper; ++j) tiers.emplace_back(j, image.tables[j], C, K);
    }

    void apply(Index first, Index used) {
        read(first, used);
        for (Index j = a.upper; j >= 0; --j) analyse(j), pass_up(j);
        Tier &root = tiers[0];
        Floats counted = {};  // spare lanes add nothing to the sums
        for (int lane = 0; lane < used; ++lane) {
            counted[lane] = 1;
            for (Index c = 0; c < C; ++c) image.roots[c][first + lane] = root.means[0][c][lane];
        }
        for (Index k = 0; k < K; ++k) root.marginal[0][k] = root.upward[0][k] * counted;
        for (Index j = 1; j <= a.upper; ++j) pass_down(j);
        if (a.masked) mask_leaves();
        for (Index j = 0; j <= a.upper; ++j) shrink(j);
        std::fill_n(root.means[0], C, Floats{});
        for (Index j = 0; j <= a.upper; ++j) synthesise(j);
        write(first, used);
    }

    // Tier by tier: counts, scatter, edges and noise scatter.
    std::vector<float> sums() const {
        std::vector<float> all;
        for (const Tier &tier : tiers)
            for (auto *sum : {&tier.counts, &tier.scatter, &tier.edges, &tier.noise_scatter})
                for (Index i = 0; i < sum->rows * sum->columns; ++i)
                    all.push_back(sum_of_lanes((*sum)[0][i]));
        return all;
    }
};

}  // namespace trees
