"""The online engine: stages that pass data one way. `watch.Watch` runs them in order.

    series -> forecast -> evidence -> rarity -> causes -> incidents

Each stage is a class over a compiled kernel. It takes arrays for a block of bins, returns arrays,
and writes only its own state. docs/detection.md follows one surge through all of them.

- Each stage owns its state: a numpy record for each series, and one that they share. No stage
  writes another's. A snapshot is those arrays. The factors of rhythms lie in one pool, so that a
  key pays only for those that it has.
- A quiet key costs about as much as the events expected of it. The forecast visits a key when it
  has events, and otherwise only when its silence could matter. One row then stands for the whole
  gap.
- Everything is a count out of an exposure. A share or a counter is one already. A value is scaled
  to a large count, out of its number of rows. So one forecast and one rarity serve them all.
- Groups and areas are series too, in the same slots. Areas are cells of HEALPix grids.
- Reviews refresh thresholds and the peers' priors, in numpy, between blocks.
- It is deterministic. Events wait until their bin closes. Keys get their slots in an order that
  depends on neither rows nor batches, reviews fall on fixed bins, and randomness is a hash of seed,
  key and time. Keys are told apart by a 64-bit hash: two of a million collide with a chance of 3 in
  10⁸.
- Beyond `max_keys`, a tenth of the keys are forgotten: the longest quiet first, sparing regular
  keys that are still expected and those with open incidents.

To add a detector:

- Write a `Detector` in `models/tocsin_models/online/evidence/`: its state, and a kernel that reads
  the forecast's rows and offers cases.
- List it in that package's `DETECTORS`, in `online/readings.py` and in `tocsin.settings.DETECTORS`.
- Give it a channel in `online/records.py`, a share in `online/rarity.py`, and the shape of its tail
  in `online/pooled_tail.py`.
- Give it a slow twin in `tests/models/online/test_evidence.py`.
"""
