// Makes a damaged inner page of a table again, from the pages below it.
//
// A pointer follows from the page that it leads to. What is in doubt is which of a child's two
// places is current, if either is: the other may hold an older version, one that no checkpoint
// took up, or what the disk held before. So the likely choices are tried in turn, and one is
// believed only if the whole page then has the hash that its parent holds.
#pragma once

#include <array>

#include "lib/store/channel.h"
#include "lib/store/table_page.h"

namespace weft {

struct InnerPage {
  Pointer pointer;  // To it.
  u32 level = 0;
  u64 children = 0;
  // These two are by Pointer::second. The children lie side by side.
  std::array<MemberOffset, 2> places;
  std::array<MemberOffset, 2> first_child;
};

enum class Rebuilt : u8 {
  kYes,
  kNo,
  kNotNow,  // A page that might have helped could not be read.
};

// `page` has what was read from its place, or zeros. On kYes it has the right contents.
Task<Rebuilt> rebuild_page(Channel& channel, InnerPage wanted, u8* page);

}  // namespace weft
