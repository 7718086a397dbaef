#include "daemon/memory_file.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <utility>

#include "lib/base/hash.h"
#include "lib/base/log.h"
#include "lib/base/text.h"
#include "lib/runtime/loop.h"
#include "lib/system/files.h"

namespace weft {
namespace {

u64 this_boot() {
  const Result<std::string> id = read_small_file("/proc/sys/kernel/random/boot_id");
  if (id && !id->empty()) return hash({reinterpret_cast<const u8*>(id->data()), id->size()});
  log(Level::kWarning, "unflushed writes will not outlive a crash of weftd; mount /proc");
  return Loop::current().random();
}

}  // namespace

MemoryFile::MemoryFile(std::string path) : path_(std::move(path)), boot_(this_boot()) {}

MemoryFile::~MemoryFile() { unmap(); }

Result<std::unique_ptr<MemoryFile>> MemoryFile::open(std::string path) {
  std::unique_ptr<MemoryFile> memory(new MemoryFile(std::move(path)));
  const Fd file(::open(memory->path_.c_str(), O_RDWR | O_NOFOLLOW | O_CLOEXEC));
  if (!file && errno == ENOENT) return memory;
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) {
    return errno_error(errno, "cannot open " + memory->path_);
  }
  const u64 size = round_down(static_cast<u64>(status.st_size), kBlockSize);
  if (size != 0) WEFT_TRY(memory->map(file.get(), size));
  return memory;
}

Status MemoryFile::reset(u64 size) {
  unmap();
  const bool reuse = std::exchange(reserved_, false) && size != 0 &&
                     truncate(path_.c_str(), static_cast<off_t>(size)) == 0;
  if (!reuse && unlink(path_.c_str()) != 0 && errno != ENOENT) {
    return errno_error(errno, "cannot remove " + path_);
  }
  if (size == 0) return {};
  const Fd file(
      ::open(path_.c_str(), O_RDWR | O_CLOEXEC | (reuse ? O_NOFOLLOW : O_CREAT | O_EXCL), 0600));
  if (!file) return errno_error(errno, "cannot make " + path_);
  Status mapped = map(file.get(), size);
  if (!mapped) unlink(path_.c_str());
  return mapped;
}

Status MemoryFile::reserve(u64 size) {
  WEFT_TRY(reset(size));
  reserved_ = true;
  return {};
}

// A hole that the file system could not fill later would end the process with SIGBUS.
Status MemoryFile::map(int fd, u64 size) {
  if (const int error = posix_fallocate(fd, 0, static_cast<off_t>(size)); error != 0) {
    Error failure = errno_error(
        error, fmt::format("cannot set {} aside in {}", format_size(size), folder_of(path_)));
    failure.message += "; lower cache-size with 'weft set', or make room there";
    return failure;
  }
  void* start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  if (start == MAP_FAILED) return errno_error(errno, "cannot map " + path_);
  bytes_ = {static_cast<u8*>(start), size};
  return {};
}

void MemoryFile::unmap() {
  if (!bytes_.empty()) munmap(bytes_.data(), bytes_.size());
  bytes_ = {};
}

}  // namespace weft
