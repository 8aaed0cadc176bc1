// hooks/slots.h for Windows, where a module's slots are its import address table.
#include "../hooks/slots.h"

#include <windows.h>

#include <algorithm>
#include <filesystem>
#include <stdexcept>
#include <system_error>

namespace ozblas::hooks {
namespace {

constexpr Word kPageBytes = 4096;

template <class T> const T* at(HMODULE module, Word offset) { return reinterpret_cast<const T*>(reinterpret_cast<Word>(module) + offset); }

const IMAGE_OPTIONAL_HEADER& header(HMODULE module) {
    return at<IMAGE_NT_HEADERS>(module, at<IMAGE_DOS_HEADER>(module, 0)->e_lfanew)->OptionalHeader;
}

// The slots whose names are `wanted`. The module is held for good, so that they stay mapped.
template <class Wanted> std::vector<Slot> slots_of(const std::string& path, Wanted wanted) {
    HMODULE module;
    if (!GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_PIN, std::filesystem::u8path(path).make_preferred().c_str(), &module))
        throw std::runtime_error(path + " is not a loaded library");
    std::vector<Slot> slots;
    const Word imports = header(module).DataDirectory[IMAGE_DIRECTORY_ENTRY_IMPORT].VirtualAddress;
    for (auto* library = at<IMAGE_IMPORT_DESCRIPTOR>(module, imports); imports && library->Name; ++library) {
        if (!library->OriginalFirstThunk) continue;  // the loader has written over the only list of its names
        const Word* slot = at<Word>(module, library->FirstThunk);
        for (const Word* entry = at<Word>(module, library->OriginalFirstThunk); *entry; ++entry, ++slot) {
            if (IMAGE_SNAP_BY_ORDINAL(*entry)) continue;
            const char* const name = at<IMAGE_IMPORT_BY_NAME>(module, *entry)->Name;
            if (wanted(name, *slot)) slots.emplace_back(name, reinterpret_cast<Word>(slot), *slot, true);
        }
    }
    return slots;
}

}  // namespace

std::vector<Slot> find_slots(const std::string& path, const std::vector<std::string>& symbols) {
    return slots_of(path, [&](const char* name, Word) {
        return symbols.empty() ? may_be_blas(name) : std::count(symbols.begin(), symbols.end(), name) > 0;
    });
}

std::vector<Slot> find_slots_into(const std::string& path, const std::vector<Span>& libraries) {
    return slots_of(path, [&](const char*, Word function) {
        return std::any_of(libraries.begin(), libraries.end(), [&](Span span) { return span.first <= function && function < span.second; });
    });
}

// EnumProcessModules would ask the kernel for each module's record, as if it were another process's.
std::vector<std::pair<std::string, Span>> loaded_libraries() {
    std::vector<std::pair<std::string, Span>> libraries;
    std::vector<wchar_t> path(32768);  // the longest that Windows allows
    MEMORY_BASIC_INFORMATION region;
    for (Word start = 0, bytes; VirtualQuery(reinterpret_cast<void*>(start), &region, sizeof region); start += bytes) {
        bytes = region.RegionSize;
        HMODULE module;
        if (region.Type != MEM_IMAGE || region.AllocationBase != region.BaseAddress ||
            !GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, static_cast<LPCWSTR>(region.BaseAddress), &module))
            continue;
        bytes = (Word{header(module).SizeOfImage} + kPageBytes - 1) & -kPageBytes;
        const bool named = GetModuleFileNameW(module, path.data(), path.size());
        FreeLibrary(module);
        if (named) libraries.emplace_back(std::filesystem::path(path.data()).u8string(), Span{start, start + bytes});
    }
    return libraries;
}

void write_slots(const SlotWrite* writes, std::size_t count) {
    for (const SlotWrite *write = writes, *end = writes + count; write < end;) {
        Word* const first = reinterpret_cast<Word*>(write->slot);
        if (*first == write->function) {
            ++write;
            continue;
        }
        // A slot may share its page with code that is running.
        MEMORY_BASIC_INFORMATION page;
        VirtualQuery(first, &page, sizeof page);
        const bool has_code = page.Protect & (PAGE_EXECUTE_READ | PAGE_EXECUTE_READWRITE | PAGE_EXECUTE_WRITECOPY);
        DWORD before;
        if (!VirtualProtect(first, sizeof(Word), has_code ? PAGE_EXECUTE_READWRITE : PAGE_READWRITE, &before))
            throw std::system_error(GetLastError(), std::system_category(), "cannot unprotect an import slot");
        for (const Word number = write->slot / kPageBytes; write < end && write->slot / kPageBytes == number; ++write)
            __atomic_store_n(reinterpret_cast<Word*>(write->slot), write->function, __ATOMIC_RELEASE);
        VirtualProtect(first, sizeof(Word), before, &before);
    }
}

}  // namespace ozblas::hooks
