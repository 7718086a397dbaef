// Reads and writes the pages of one member's table, in all their copies.
//
// A copy counts only if it has the checksum that the page's pointer holds. So the copy of a leaf
// beside its data needs no care: it saves a hard disk a seek when it is current, and may be written
// early, late or never.
#pragma once

#include "lib/store/areas.h"
#include "lib/store/channel.h"

namespace weft {

struct PageAddress {
  u32 level = 0;
  u64 number = 0;
  Pointer pointer;
};

struct PageRead {
  bool good = false;
  bool damaged = false;     // A copy that should have been good was not.
  bool read_error = false;  // It could not be read at all.
  bool beside = false;      // The copy beside its data is current.
};

class PageStore {
 public:
  PageStore(Channel& channel, const Areas& areas) : channel_(channel), areas_(areas) {}

  // From then on, reading a page also mends its bad copies.
  void allow_repairs() { repairs_ = true; }
  [[nodiscard]] bool repairs() const { return repairs_; }
  // Whether leaves are worth keeping beside their data.
  [[nodiscard]] bool keeps_leaves_beside() const {
    return areas_.segmented() && channel_.disk()->rotating();
  }

  // If it is not good, `contents` has what one copy held.
  Task<PageRead> read(PageAddress page, IoClass io_class, u8* contents);
  // Adds a write for each copy. Returns whether one lies beside its data.
  bool write(const PageAddress& page, const u8* contents, bool beside, Transfers& writes) const;

  [[nodiscard]] std::optional<MemberOffset> copy_beside(const PageAddress& page) const;

 private:
  Task<bool> read_beside(PageAddress page, IoClass io_class, u8* contents);
  Task<PageRead> read_copies(PageAddress page, IoClass io_class, u8* contents);

  Channel& channel_;
  const Areas& areas_;
  bool repairs_ = false;
};

}  // namespace weft
