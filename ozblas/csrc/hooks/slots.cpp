#include "slots.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <stdexcept>
#include <system_error>

namespace ozblas::hooks {
namespace {

// Calls go through the first two kinds. The third is a pointer in a table, as in f2py's modules.
bool holds_function(Elf64_Xword type) {
#if defined(__x86_64__)
    return type == R_X86_64_JUMP_SLOT || type == R_X86_64_GLOB_DAT || type == R_X86_64_64;
#else
    return type == R_AARCH64_JUMP_SLOT || type == R_AARCH64_GLOB_DAT || type == R_AARCH64_ABS64;
#endif
}

const Word kPageBytes = sysconf(_SC_PAGESIZE);

Word page_of(Word address) { return address & -kPageBytes; }

// A loaded library, held open so that its slots stay mapped.
class Library {
public:
    explicit Library(const std::string& path) : handle_(dlopen(path.c_str(), RTLD_LAZY | RTLD_NOLOAD)) {
        if (!handle_ || dlinfo(handle_, RTLD_DI_LINKMAP, &map_) != 0) {
            throw std::runtime_error(path + " is not a loaded shared library");
        }
        dl_iterate_phdr(find_segments, this);
    }

    void release() const { dlclose(handle_); }

    Word base() const { return map_->l_addr; }

    Word dynamic(Elf64_Sxword tag) const {
        for (const Elf64_Dyn* entry = map_->l_ld; entry->d_tag != DT_NULL; ++entry) {
            if (entry->d_tag == tag) return entry->d_un.d_val;
        }
        return 0;
    }

    template <class T>
    const T* table(Elf64_Sxword tag) const {
        const Word address = dynamic(tag);  // glibc has added the base to it, musl has not
        return reinterpret_cast<const T*>(address < base() ? base() + address : address);
    }

    // The linker protects the whole pages of this segment after it has filled the slots.
    bool read_only(Word address) const {
        for (const Elf64_Phdr& segment : segments_) {
            if (segment.p_type != PT_GNU_RELRO) continue;
            const Word start = base() + segment.p_vaddr;
            return page_of(start) <= address && address < page_of(start + segment.p_memsz);
        }
        return false;
    }

    // Under lazy binding a slot first points to a stub in the library itself, which would overwrite the hook.
    Word resolve(Word function, const char* symbol) const {
        for (const Elf64_Phdr& segment : segments_) {
            if (segment.p_type != PT_LOAD || function - base() - segment.p_vaddr >= segment.p_memsz) continue;
            void* global = dlsym(RTLD_DEFAULT, symbol);
            return reinterpret_cast<Word>(global ? global : dlsym(handle_, symbol));
        }
        return function;
    }

private:
    static int find_segments(dl_phdr_info* info, std::size_t, void* library) {
        auto* self = static_cast<Library*>(library);
        if (info->dlpi_addr != self->base()) return 0;
        self->segments_.assign(info->dlpi_phdr, info->dlpi_phdr + info->dlpi_phnum);
        return 1;
    }

    void* handle_;
    link_map* map_ = nullptr;
    std::vector<Elf64_Phdr> segments_;
};

void protect(Word address, int access) {
    if (mprotect(reinterpret_cast<void*>(page_of(address)), 1, access) != 0) {
        throw std::system_error(errno, std::generic_category(), "cannot unprotect an import slot");
    }
}

// The slots for which wanted(symbol, name) holds, and whose function is accepted.
template <class Wanted, class Accepted> std::vector<Slot> slots_of(const std::string& path, Wanted wanted, Accepted accepted) {
    const Library library(path);
    const auto* symbol_table = library.table<Elf64_Sym>(DT_SYMTAB);
    const auto* names = library.table<char>(DT_STRTAB);
    std::vector<Slot> slots;
    for (const auto& [start, bytes] : {std::pair{DT_JMPREL, DT_PLTRELSZ}, std::pair{DT_RELA, DT_RELASZ}}) {
        const auto* relocations = library.table<Elf64_Rela>(start);
        const std::size_t size = library.dynamic(bytes) / sizeof(Elf64_Rela);
        for (std::size_t i = 0; i < size; ++i) {
            const Elf64_Rela& relocation = relocations[i];
            if (!holds_function(ELF64_R_TYPE(relocation.r_info)) || relocation.r_addend != 0) continue;
            const Elf64_Sym& symbol = symbol_table[ELF64_R_SYM(relocation.r_info)];
            const char* name = names + symbol.st_name;
            if (!wanted(symbol, name)) continue;
            const Word slot = library.base() + relocation.r_offset;
            const Word function = library.resolve(*reinterpret_cast<const Word*>(slot), name);
            if (function && accepted(function)) slots.emplace_back(name, slot, function, library.read_only(slot));
        }
    }
    if (slots.empty()) library.release();
    return slots;
}

}  // namespace

std::vector<Slot> find_slots(const std::string& path, const std::vector<std::string>& symbols) {
    const auto wanted = [&](const Elf64_Sym& symbol, const char* name) {
        return symbols.empty() ? symbol.st_shndx == SHN_UNDEF && may_be_blas(name) : std::count(symbols.begin(), symbols.end(), name) > 0;
    };
    return slots_of(path, wanted, [](Word) { return true; });
}

std::vector<Slot> find_slots_into(const std::string& path, const std::vector<Span>& libraries) {
    const auto imported = [](const Elf64_Sym& symbol, const char*) { return symbol.st_shndx == SHN_UNDEF; };
    return slots_of(path, imported, [&](Word function) {
        return std::any_of(libraries.begin(), libraries.end(), [&](Span span) { return span.first <= function && function < span.second; });
    });
}

std::vector<std::pair<std::string, Span>> loaded_libraries() {
    std::vector<std::pair<std::string, Span>> libraries;
    const auto add = [](dl_phdr_info* info, std::size_t, void* list) {
        Span span{~Word{0}, 0};
        for (const Elf64_Phdr* segment = info->dlpi_phdr; segment < info->dlpi_phdr + info->dlpi_phnum; ++segment) {
            const Word start = info->dlpi_addr + segment->p_vaddr;
            if (segment->p_type == PT_LOAD) span = {std::min(span.first, start), std::max(span.second, start + segment->p_memsz)};
        }
        return static_cast<decltype(libraries)*>(list)->emplace_back(info->dlpi_name, span), 0;
    };
    dl_iterate_phdr(add, &libraries);
    return libraries;
}

void write_slots(const SlotWrite* writes, std::size_t count) {
    Word open_page = 0;
    for (const SlotWrite* write = writes; write < writes + count; ++write) {
        Word* const slot = reinterpret_cast<Word*>(write->slot);
        if (*slot == write->function) continue;
        if (write->read_only && page_of(write->slot) != open_page) {
            if (open_page) protect(open_page, PROT_READ);
            protect(open_page = page_of(write->slot), PROT_READ | PROT_WRITE);
        }
        __atomic_store_n(slot, write->function, __ATOMIC_RELEASE);
    }
    if (open_page) protect(open_page, PROT_READ);
}

}  // namespace ozblas::hooks
