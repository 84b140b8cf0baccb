// Steps on the dual of total variation. `flatten` defines them, and gives the equation.
#include "calls.h"

namespace {

struct Arguments {
    Threads threads;
    Index batch, channels, height, width;
    Index steps;
    double step;
    const float *image;  // (batch, channels, height, width)
    const float *limit;  // (batch, height, width)
    float *result;       // like the image
};

void flatten_image(const Arguments &a, Index number, Threads threads) {
    const Index C = a.channels, H = a.height, W = a.width;
    const float *image = a.image + number * C * H * W, step = a.step, share = 1.f / C;
    float *result = a.result + number * C * H * W;
    // The flow, after one row that stays zero.
    auto down = Matrix<float>::zeros(1 + C * H, W), across = Matrix<float>::zeros(1 + C * H, W);
    for (Index pass = 0; pass < a.steps; ++pass) {
        threads.each_strip(H, W, [&](Index first, Index stop) {
            Matrix<float> scratch(1, W);
            float *size = scratch[0];
            for (Index y = first; y < stop; ++y) {
                std::fill_n(size, W, 0.f);
                for (Index line = y; line < C * H; line += H) {
                    const float *row = (pass ? result : image) + line * W;
                    float *d = down[1 + line], *r = across[1 + line];
                    if (y + 1 < H)
                        for (Index x = 0; x < W; ++x) d[x] += step * (row[x + W] - row[x]);
                    for (Index x = 0; x + 1 < W; ++x) r[x] += step * (row[x + 1] - row[x]);
                    for (Index x = 0; x < W; ++x) size[x] += share * (d[x] * d[x] + r[x] * r[x]);
                }
                const float *limit = a.limit + (number * H + y) * W;
                for (Index x = 0; x < W; ++x) size[x] = 1 / std::sqrt(size[x] / limit[x] + 1);
                for (Index line = y; line < C * H; line += H) {
                    float *d = down[1 + line], *r = across[1 + line];
                    for (Index x = 0; x < W; ++x) d[x] *= size[x], r[x] *= size[x];
                }
            }
        });
        threads.each_strip(C * H, W, [&](Index first, Index stop) {
            for (Index line = first; line < stop; ++line) {
                const float *row = image + line * W, *d = down[1 + line], *r = across[1 + line];
                const float *above = down[line % H ? line : 0];
                float *__restrict out = result + line * W;
                out[0] = row[0] + (d[0] - above[0]) + r[0];
                for (Index x = 1; x < W; ++x)
                    out[x] = row[x] + (d[x] - above[x]) + (r[x] - r[x - 1]);
            }
        });
    }
}

void flatten(const Arguments &a) {
    a.threads.each_image(a.batch, [&](Index image, Threads own) { flatten_image(a, image, own); });
}

}  // namespace

KERNEL(flatten_edges, Arguments, flatten)
