#include "calls.h"

#include <thread>
#include <vector>

#if defined(__SSE__)
#include <xmmintrin.h>
#endif

namespace {

// Smaller strips spread better over threads, and cost more calls.
constexpr Index STRIP_PIXELS = 16384;

// Denormal numbers are slow on x86, so they count as zero while this lives.
struct WithoutDenormals {
#if defined(__SSE__)
    unsigned before = _mm_getcsr();
    WithoutDenormals() { _mm_setcsr(before | 0x8040); }
    ~WithoutDenormals() { _mm_setcsr(before); }
#endif
};

struct Queue {
    Index tasks;
    const std::function<void(Index)> &task;
    std::atomic<Index> next{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error{};
};

void work(void *shared) {
    Queue &queue = *static_cast<Queue *>(shared);
    [[maybe_unused]] WithoutDenormals scope;
    try {
        for (Index i; (i = queue.next++) < queue.tasks;) queue.task(i);
    } catch (...) {
        if (!queue.failed.exchange(true)) queue.error = std::current_exception();
    }
}

}  // namespace

void Threads::each(Index tasks, const std::function<void(Index)> &task) const {
    Queue queue{tasks, task};
    if (team && std::min(count, tasks) > 1) {
        team(work, &queue, count, 0);  // a smaller team would end some of torch's threads
    } else {
        std::vector<std::thread> others;
        try {
            for (Index i = 1; i < std::min(count, tasks); ++i) others.emplace_back(work, &queue);
        } catch (const std::exception &) {  // those that did start take all the tasks
        }
        work(&queue);
        for (std::thread &thread : others) thread.join();
    }
    if (queue.error) std::rethrow_exception(queue.error);
}

void Threads::each_strip(Index rows, Index width,
                         const std::function<void(Index, Index)> &task) const {
    Index step = ceil_div(STRIP_PIXELS, width);
    each(ceil_div(rows, step), [&](Index i) { task(i * step, std::min(rows, (i + 1) * step)); });
}

void Threads::each_image(Index batch, const std::function<void(Index, Threads)> &task) const {
    Index even = batch - batch % count;
    each(even, [&](Index image) { task(image, {1, nullptr}); });
    [[maybe_unused]] WithoutDenormals scope;
    for (Index image = even; image < batch; ++image) task(image, *this);
}

EXPORT std::uint64_t source_digest() { return SOURCE_DIGEST; }
