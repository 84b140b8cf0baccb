// How Python calls a kernel, and how a kernel shares its work among threads.
#pragma once

#include <atomic>
#include <exception>
#include <functional>
#include <stdexcept>

#include "lanes.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

struct Threads {
    Index count;
    // GOMP_parallel of torch's OpenMP, whose threads would otherwise spin beside ours; or null.
    void (*team)(void (*)(void *), void *, unsigned, unsigned);

    // Calls task(i) for each i < tasks, in any order. Rethrows what a task has thrown.
    void each(Index tasks, const std::function<void(Index)> &task) const;

    // Calls task(first, stop) on runs of the rows of an image.
    void each_strip(Index rows, Index width, const std::function<void(Index, Index)> &task) const;

    // Calls task(image, the threads for it): one thread an image, while there are enough images.
    void each_image(Index batch, const std::function<void(Index, Threads)> &task) const;
};

enum Outcome { DONE, NO_MEMORY, OUT_OF_RANGE, WRONG_ARGUMENTS };

// Exports `void kernel(const Arguments &)`. Each field of Arguments takes 8 bytes, and the first is
// Threads. Python gives them in that order, and with the shapes that their comments state.
#define KERNEL(name, Arguments, kernel)                                                            \
    EXPORT int name(const Arguments *arguments, std::size_t bytes) {                               \
        if (bytes != sizeof(Arguments)) return WRONG_ARGUMENTS;                                    \
        try {                                                                                      \
            kernel(*arguments);                                                                    \
        } catch (const std::out_of_range &) {                                                      \
            return OUT_OF_RANGE;                                                                   \
        } catch (const std::exception &) {                                                         \
            return NO_MEMORY;                                                                      \
        }                                                                                          \
        return DONE;                                                                               \
    }
