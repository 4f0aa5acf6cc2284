def flood(flow, friction, downstream, upstream):
    slope = (upstream - downstream) / 5000
    depth = (flow / (300 * friction * slope**0.5)) ** 0.6
    return {"level": downstream + depth}
