#include "tools/weft/signature.h"

#include <blkid.h>
#include <fcntl.h>
#include <sys/mman.h>

#include <algorithm>

#include "lib/array/offline.h"
#include "lib/io/uri.h"
#include "lib/runtime/buffer.h"
#include "lib/runtime/fd.h"

namespace weft {
namespace {

// Every signature that libblkid knows lies this close to an end.
constexpr u64 kSignatureReach = 5 * kMiB;

// libblkid reads only descriptors, so it gets a sparse copy of an export's two ends.
Task<Result<Fd>> copy_ends(DiskPtr disk) {
  Fd copy(memfd_create("ends", MFD_CLOEXEC));
  if (!copy || ftruncate(copy.get(), static_cast<off_t>(disk->size())) != 0) {
    co_return errno_error(errno, "cannot inspect " + disk->path());
  }
  const Buffer buffer(std::min(kSignatureReach, disk->size()));
  for (const u64 offset : {u64{0}, disk->size() - buffer.size()}) {
    WEFT_CO_TRY(co_await disk->read(MemberOffset(offset), buffer.bytes()));
    if (pwrite(copy.get(), buffer.data(), buffer.size(), static_cast<off_t>(offset)) < 0) {
      co_return errno_error(errno, "cannot inspect " + disk->path());
    }
  }
  co_return copy;
}

std::string value_of(blkid_probe probe, const char* name) {
  const char* value = nullptr;
  return blkid_probe_lookup_value(probe, name, &value, nullptr) == 0 ? value : "";
}

Result<std::string> probe_signature(const Fd& file, const std::string& path) {
  const std::unique_ptr<blkid_struct_probe, decltype(&blkid_free_probe)> probe(blkid_new_probe(),
                                                                               blkid_free_probe);
  int found = -1;
  if (probe && file && blkid_probe_set_device(probe.get(), file.get(), 0, 0) == 0) {
    blkid_probe_enable_partitions(probe.get(), 1);
    blkid_probe_set_superblocks_flags(
        probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE | BLKID_SUBLKS_BADCSUM);
    found = blkid_do_fullprobe(probe.get());
  }
  if (found < 0) {
    return fail(Errc::kIo, "cannot tell what {} holds; check that it reads, or add --force", path);
  }
  if (const std::string type = value_of(probe.get(), "TYPE"); !type.empty()) {
    const bool file_system = value_of(probe.get(), "USAGE") == "filesystem";
    return fmt::format("a {} of type {}", file_system ? "file system" : "signature", type);
  }
  const std::string table = value_of(probe.get(), "PTTYPE");
  return table.empty() ? table : fmt::format("a {} partition table", table);
}

}  // namespace

Task<Result<std::string>> find_signature(DiskPtr disk) {
  const Result<Examination> label = co_await examine(disk);
  if (label) co_return "the label of array " + label->array.name;
  const Errc code = label.error().code;
  if (code == Errc::kCorrupt) co_return std::string("a damaged Weft label");
  if (code == Errc::kUnsupported) co_return std::string("the label of a newer Weft");
  if (code != Errc::kNotFound) co_return label.error();

  if (!is_uri(disk->path())) {
    co_return probe_signature(Fd(open(disk->path().c_str(), O_RDONLY | O_CLOEXEC)), disk->path());
  }
  const Result<Fd> copy = co_await copy_ends(disk);
  if (!copy) co_return copy.error();
  co_return probe_signature(*copy, disk->path());
}

}  // namespace weft
