"""RTK's FDK. This file needs only NumPy and `itk-rtk`, so that it can run in another environment.

It is given a folder, and writes a volume and its times beside each scan there.
"""

import json
import sys
import time
from pathlib import Path

import itk
import numpy as np
from itk import RTK

IMAGE = itk.Image[itk.F, 3]


def fdk(stack, cone, slices):
    """RTK's axis is y, and its z runs down our slices."""
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    distances, pitch = (cone["source_to_axis"], cone["source_to_detector"]), cone["pixel_size"]
    for angle in np.degrees(cone["angles"]):
        geometry.AddProjection(*distances, float(angle), 0, 0, 0, float(np.degrees(cone["roll"])))
    views = itk.image_from_array(stack)
    views.SetSpacing([pitch, pitch, 1])
    views.SetOrigin([-pitch * cone["center"], -pitch * cone["center_row"], 0])
    size, voxel = stack.shape[2], pitch * distances[0] / distances[1]
    volume = RTK.ConstantImageSource[IMAGE].New()
    volume.SetSize([size, len(slices), size])
    volume.SetSpacing([voxel] * 3)
    edge = -voxel * (size - 1) / 2
    volume.SetOrigin([edge, voxel * (slices[0] - cone["center_row"]), edge])
    offset = RTK.DisplacedDetectorImageFilter[IMAGE].New(Input=views, Geometry=geometry)
    parker = RTK.ParkerShortScanImageFilter[IMAGE].New(Input=offset.GetOutput(), Geometry=geometry)
    feldkamp = RTK.FDKConeBeamReconstructionFilter[IMAGE].New(Geometry=geometry)
    feldkamp.SetInput(0, volume.GetOutput())
    feldkamp.SetInput(1, parker.GetOutput())
    start = time.perf_counter(), time.process_time()
    feldkamp.Update()
    times = time.perf_counter() - start[0], time.process_time() - start[1]
    return itk.array_from_image(feldkamp.GetOutput()).swapaxes(0, 1), times


if __name__ == "__main__":
    for path in sorted(Path(sys.argv[1]).glob("*.json")):
        job = json.loads(path.read_text())
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(job["threads"])
        volume, times = fdk(np.load(path.with_suffix(".npy")), job["cone"], range(*job["slices"]))
        np.savez(path.with_suffix(".npz"), volume=volume, times=times)
