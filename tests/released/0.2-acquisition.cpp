// An acquisition loop: a camera thread fills one turn while the last is reconstructed.
//
//     acquisition PLAN FRAMES ROWS IMAGES
//
// FRAMES stands in for the camera: float32 line integrals, ROWS by the detector's width for each
// view, turn after turn. IMAGES receives ROWS images for each turn.
#include <fastkr.h>

#include <cstdlib>
#include <fstream>
#include <future>
#include <iostream>
#include <memory>
#include <vector>

static int fail(const char *what, const char *why) {
    std::cerr << what << ": " << why << '\n';
    return EXIT_FAILURE;
}

int main(int argc, char **argv) {
    const int rows = argc == 5 ? std::atoi(argv[3]) : 0, threads = 2;
    if (rows < 1) return fail("usage", "acquisition PLAN FRAMES ROWS IMAGES");
    fastkr_plan *opened;
    if (int status = fastkr_open(argv[1], &opened)) return fail(argv[1], fastkr_message(status));
    std::unique_ptr<fastkr_plan, decltype(&fastkr_close)> plan(opened, fastkr_close);
    std::ifstream camera(argv[2], std::ios::binary);
    if (!camera) return fail(argv[2], "cannot be read");
    std::ofstream display(argv[4], std::ios::binary);

    // All the memory that reconstruction needs is taken before the loop.
    const int64_t views = fastkr_views(opened), frame = rows * fastkr_detectors(opened);
    const int64_t size = fastkr_image_size(opened);
    std::vector<float> filling(views * frame), full(views * frame), images(rows * size * size);
    std::vector<char> workspace(fastkr_workspace_size(opened, rows, threads));

    // A stack is the frames in the order of the plan's angles, so they need no copy.
    const auto acquire_turn = [&] {
        for (int64_t view = 0; view < views; view++)
            camera.read(reinterpret_cast<char *>(&filling[view * frame]), frame * sizeof(float));
        return camera.good();
    };

    for (bool more = acquire_turn(); more;) {
        filling.swap(full);
        auto next = std::async(std::launch::async, acquire_turn);
        if (int status = fastkr_reconstruct_in(opened, full.data(), rows, images.data(), threads,
                                               workspace.data(), workspace.size()))
            return fail("reconstruction", fastkr_message(status));
        display.write(reinterpret_cast<char *>(images.data()), images.size() * sizeof(float));
        more = next.get();
    }
    return display.flush() ? EXIT_SUCCESS : fail(argv[4], "cannot be written");
}
