"""For each cause, what was seen and what to try. Braces name a figure."""

CONTINUE = "Continue, or allow more iterations."
DIFFUSER = "Check that the diffuser moves between frames."
UNKNOWN = "The cause is not known; more frames or more light often help."

WORDS = {
    # The camera. The warning about such a fault says more, and takes the place of these words.
    "interleaved": ("Channels alternate from frame to frame.", "Take one of them, with frame_step."),
    "saturation": ("Many values are clipped.", "Shorten the exposure."),
    "faulty_pixels": ("Faulty pixels were left in the frames.", "Switch repair on."),
    "compression": ("The frames were compressed as JPEG.", "Save them in a lossless format."),
    # The frames
    "few_frames": ("{frames} frames are too few for a check.", "Record 15 or more."),
    "small_field": ("The frames have too few pixels for a check.", "Use a larger crop."),
    "little_detail": ("The frames hold too little detail.", "Use a larger field, or more light."),
    "too_dim": (
        "The frames are too dim: their noise drowns the speckle's detail.",
        "Put more light into each frame: for the same dose, fewer and brighter frames do better.",
    ),
    "only_noise": (
        "The frames differ only by noise.",
        "Check that the diffuser moves between frames, or else the scatterer or the sample, and that no "
        "exposure averages that away. If so, collect more light.",
    ),
    # The light
    "only_shake": ("The frames differ only by shake or drift, and noise.", DIFFUSER),
    "stuck_diffuser": ("Every frame shows nearly the same pattern.", DIFFUSER),
    "not_speckle": ("The light flares much less than changing speckle does.", DIFFUSER),
    "few_patterns": (
        "The {frames} frames hold only about {strong_patterns} independent speckle patterns.",
        "Check that the diffuser moves further between frames, and does not return to where it was.",
    ),
    "patterned_light": (
        "Stripes or a lattice move over the frames, and may pass for the sample.",
        "The light must be random: use speckle. If it is, look for electrical interference in the camera.",
    ),
    "misaligned": (
        "The frames were aligned, but show different spots, so it may be the light that moved.",
        "Compare with a run that has align off. The light must be random speckle.",
    ),
    "unlike_speckle": (
        "The frames look as they would under steady light, or from a small patch with no detail.",
        "If the scatterer or the sample changes between frames, this image is not the sample.",
    ),
    "light_unsteady": (
        "The total light changes between frames, so this image may be the PSF and not the object.",
        "Use steady, even light, and keep the whole halo in the field.",
    ),
    # The scatterer
    "no_scattering": (
        "The frames seem sharp already, and do not flare as speckle does.",
        "If there is a scatterer and a diffuser, check that the diffuser moves; otherwise use the frames.",
    ),
    "scatterer_unsteady": (
        "The frames change more than new speckle alone makes them, as if the scatterer or the sample moved "
        "too.",
        "Keep the sample and the scatterer still, or record faster.",
    ),
    "scatterer_static": (
        "Much of the blur is the same in every frame, and stays in the image.",
        "Leave more time between frames, so that the scatterer changes.",
    ),
    "scatterer_touched": (
        "The PSF fits some of the frames and not others.",
        "Set frame_range to a stretch in which the scatterer stood still.",
    ),
    "uneven_focus": (
        "Parts of the field seem to see different PSFs, so the image may hold ghosts: see the agreement map.",
        "The cause is not known; a smaller crop may help.",
    ),
    # The fit
    "unsettled": ("The fit was still changing when the run ended.", CONTINUE),
    "collapsed": (
        "The classic method has collapsed or not yet converged.",
        "Use the robust method, or more frames and iterations.",
    ),
    "unconfirmed": ("Frames that were kept apart agree with this result no better than chance can.", UNKNOWN),
    "halves_disagree": ("Two halves of the frames give different results.", UNKNOWN),
    "blurred": ("Unseen frames confirm no more than the outline that they show anyway.", UNKNOWN),
    "faint_focus": ("The speckle is only partly in focus, so the image may hold ghosts or haze.", UNKNOWN),
    "out_of_register": (
        "The parts of the image are sharp, but may be shifted against each other.",
        "Do not measure distances across the field; record more frames, or crop it.",
    ),
    "only_shifted": (
        "The frames are little more than one picture at several places, so the PSF may hold the sample.",
        "The sample must turn, deform or flare; or else light it with speckle.",
    ),
    "roles_swapped": (
        "The film looks like speckle and the PSF like a sample, as if it were the scatterer that changes.",
        "Keep the scatterer still.",
    ),
    "background_glow": (
        "Much light reaches the frame's edge, as from a glowing background, so the dim parts may be wrong.",
        "Light a smaller area, so that its halo stays within the field.",
    ),
    "faint_plane": (
        "Some planes may be missing, or hold light from other depths: see each one's verdict.",
        "Record more frames or more light. For a tilted sheet, try a still sample and the varying scatterer.",
    ),
}
