// A process cannot end while one of its threads waits in the kernel for a hung disk, and whoever
// waits for that process then hangs too. So the work is done by a child, which may stay behind.
#pragma once

#include <functional>
#include <initializer_list>

namespace weft {

// Gives the exit status of `work`, or ends by the signal that ended it. The child gets the signals
// in `passed_on`, and dies with this process. Call it before any other thread exists.
int run_in_child(const std::function<int()>& work, std::initializer_list<int> passed_on = {});

// Ends standard input, output and error for whoever is at their other ends.
void close_standard_streams();

}  // namespace weft
