// weft_id DEVICE: tells udev of a member, in the properties that libblkid gives for other RAID.
//
// It runs for every block device that looks blank, so it loads and reads little. Only the front
// labels count: the end of a last partition is also the end of its disk.
#include <fcntl.h>

#include <algorithm>
#include <cctype>

#include "lib/array/state/state.h"
#include "lib/runtime/fd.h"
#include "lib/store/label.h"

namespace weft {
namespace {

// Past the page cache, which does not see the daemon's writes.
Result<Label> read_copy(const Fd& device, u32 copy) {
  const auto read_first = [&](u64 length) {
    Buffer bytes = Buffer::zeroed(round_up(length, kBlockSize));
    const auto offset = static_cast<off_t>(label_offset(kMinMemberSize, copy).value);
    return pread(device.get(), bytes.data(), bytes.size(), offset) < 0 ? Buffer()
                                                                       : std::move(bytes);
  };
  const Result<size_t> length = stated_length(read_first(kBlockSize).bytes());
  WEFT_TRY(length);
  return decode_label(read_first(*length).bytes());
}

// Anyone may have written the label, and udev would take a line of its text for a property.
bool is_plain(const std::string& name) {
  return std::ranges::all_of(name, [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '-' || c == '_' || c == '.';
  });
}

void print_property(const char* key, const std::string& value) {
  fmt::print("ID_FS_{0}={1}\nID_FS_{0}_ENC={1}\n", key, value);
}

int identify(const char* path) {
  Fd device(open(path, O_RDONLY | O_DIRECT | O_CLOEXEC));
  if (!device) device = Fd(open(path, O_RDONLY | O_CLOEXEC));
  Result<Label> label = read_copy(device, 0);
  Result<Label> other = read_copy(device, 1);
  const bool newer =
      label && other && other->member == label->member && other->serial > label->serial;
  if (newer || (!label && (other || label.error().code == Errc::kNotFound)))
    label = std::move(other);
  if (!label && label.error().code == Errc::kNotFound) return 1;

  fmt::print("ID_FS_TYPE=weft_raid_member\nID_FS_USAGE=raid\n");
  if (!label) return 0;  // It is damaged, or of a newer format.
  print_property("UUID", label->array.text());
  print_property("UUID_SUB", label->member.text());
  const Result<State> state = State::decode(label->state);
  if (state && is_plain(state->name)) print_property("LABEL", state->name);
  return 0;
}

}  // namespace
}  // namespace weft

int main(int argc, char** argv) {
  if (argc == 2) return weft::identify(argv[1]);
  fmt::print(stderr, "usage: weft_id DEVICE\n");
  return 2;
}
