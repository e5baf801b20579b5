"""American calls and puts under flat parameters: boundary iteration, and the published approximations."""
