// Makes a damaged inner page of a table again, from the pages below it.
//
// A pointer follows from the page that it leads to. What is in doubt is which of a child's two
// places is current, if either is: the other may hold an older version, one that no checkpoint
// took up, or what the disk held before. So the likely choices are tried in turn, and one is
// believed only if the whole page then has the hash that its parent holds.
#pragma once

#include "lib/store/page_store.h"

namespace weft {

enum class Rebuilt : u8 {
  kYes,
  kNo,
  kNotNow,  // A page that might have helped could not be read.
};

// `page` has what was read from its place, or zeros. On kYes it has the right contents.
Task<Rebuilt> rebuild_page(Channel& channel, const Areas& areas, PageAddress wanted, u8* page);

}  // namespace weft
