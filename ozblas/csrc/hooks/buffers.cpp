#include "buffers.h"

#include <algorithm>
#include <chrono>
#include <thread>

#ifdef __linux__
#include <pthread.h>
#include <sys/mman.h>
#endif

namespace ozblas::hooks {
namespace {

Buffers* all_buffers = nullptr;

#ifdef __linux__
// A spare block's first word holds its size. The size of a buffer is known once a copy has mapped one.
std::atomic<std::size_t*> spares[1024];
std::atomic<std::size_t> buffer_bytes{1};

bool secure_a_buffer() {
    const std::size_t bytes = buffer_bytes;
    void* const block = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (block == MAP_FAILED) return false;
    *static_cast<std::size_t*>(block) = bytes;
    for (auto& spare : spares)
        if (std::size_t* none = nullptr; spare.compare_exchange_strong(none, static_cast<std::size_t*>(block))) return true;
    return munmap(block, bytes), true;  // so many are spare already
}

void* map_buffer(void* address, std::size_t bytes, int access, int flags, int file, off_t offset) {
    if (!address && file < 0) {
        buffer_bytes = std::max<std::size_t>(buffer_bytes, bytes);
        for (auto& spare : spares) {
            std::size_t* const block = spare.exchange(nullptr);
            if (block && *block >= bytes) return block;
            if (block) munmap(block, *block);
        }
    }
    return mmap(address, bytes, access, flags, file, offset);
}
#else  // no other system has private copies
bool secure_a_buffer() { return true; }
void map_buffer() {}
#endif

}  // namespace

Buffers* Buffers::make(int most) {
#ifdef __linux__
    if (!all_buffers) pthread_atfork(nullptr, nullptr, after_fork);
#endif
    return all_buffers = new Buffers(most, all_buffers);
}

void Buffers::wait() {
    for (int pause = 20; !try_to_enter(); pause = std::min(2 * pause, 20'000)) {
        bool secured = false;
        if (!securing_.exchange(true)) {
            secured = secured_ < most_ && secure_a_buffer();
            secured_ += secured, securing_ = false;
        }
        if (!secured) std::this_thread::sleep_for(std::chrono::microseconds(pause));
    }
}

// The threads that were inside are gone, and OpenBLAS keeps their buffers marked as busy.
void Buffers::after_fork() {
    for (Buffers* buffers = all_buffers; buffers; buffers = buffers->next_) {
        const int lost = buffers->busy_.exchange(0);
        buffers->most_ = std::max(buffers->most_ - lost, 1), buffers->secured_ -= lost, buffers->securing_ = false;
    }
}

Word mmap_for_copy() { return reinterpret_cast<Word>(map_buffer); }

}  // namespace ozblas::hooks
