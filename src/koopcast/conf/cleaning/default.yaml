# Applied in order. These rules only set a bad reading aside; models treat it as a gap.
rules: [absurd, dropout, stuck, doubled_hour, spike]
# For the rules of cleaning=paper:
same_days: 4  # same_day: how many weeks to average
horizontal_threshold: 0.15  # horizontal: the jump from both neighbours, as a share of them
vertical_threshold: 0.2  # vertical: the distance from the week's mean at that time of day, as a share of it
