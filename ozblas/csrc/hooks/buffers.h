// Keeps the threads inside a private copy of OpenBLAS within the work buffers that it can have.
//
// Each call takes a buffer of 32 MB from a table of fixed size, and maps a new one if all are busy. OpenBLAS ends
// the process if that fails, and is unsafe once its table is full. So a thread waits its turn here instead.
#pragma once

#include <atomic>

#include "frame.h"

namespace ozblas::hooks {

class Buffers {
public:
    // Never freed. At most `most` threads are let in at once.
    static Buffers* make(int most);

    int most() const { return most_; }

    // Holds one buffer for a call.
    class Turn {
    public:
        explicit Turn(Buffers& buffers) : buffers_(buffers) {
            if (!buffers.try_to_enter()) buffers.wait();
        }
        Turn(const Turn&) = delete;
        ~Turn() { buffers_.busy_.fetch_sub(1, std::memory_order_release); }

    private:
        Buffers& buffers_;
    };

private:
    Buffers(int most, Buffers* next) : most_(most), next_(next) {}

    bool try_to_enter() {
        for (int busy = busy_.load(std::memory_order_relaxed); busy < secured_;)
            if (busy_.compare_exchange_weak(busy, busy + 1, std::memory_order_acquire)) return true;
        return false;
    }

    void wait();
    static void after_fork();

    int most_;
    Buffers* const next_;
    std::atomic<int> busy_{0}, secured_{1};  // the copy's first check has mapped one
    std::atomic<bool> securing_{false};
};

// An mmap for the copy. It hands out the memory that was secured before a further thread was let in.
Word mmap_for_copy();

}  // namespace ozblas::hooks
