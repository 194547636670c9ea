"""Periods from AUTO-07p, and the other measures from SciPy over one period."""

HAUZY = [
    {
        "d": 0.001,
        "E": 11.7,
        "period": 2.7124186753,
        "minimum": [[2.21278882, 0.06858967], [1.94977263, 0.90443904]],
        "maximum": [[2.2307754, 11.441904], [1.9545756, 3.7853397]],
        "multipliers_re_im": [[0.64074089, 0], [0.1505494, 0.61412752], [0.1505494, -0.61412752]],
    },
    {
        "d": 1.0,
        "E": 21.7,
        "period": 2.4684172295,
        "minimum": [[0.27196447, 0.21289339], [1.14479616, 1.14625448]],
        "maximum": [[6.6176533, 9.5230681], [2.9800988, 3.5127666]],
        "multipliers_re_im": [[0.79348719, 0], [0.00467256, 0.00227721], [0.00467256, -0.00227721]],
    },
    {
        "d": 1000.0,
        "E": 21.7,
        "period": 2.2582421034,
        "minimum": [[0.90661389, 0.90673574], [1.56181909, 1.56181932]],
        "maximum": [[4.4324937, 4.4354074], [2.5548658, 2.5548662]],
        "multipliers_re_im": [[0.94230398, 0]],
    },
]
MARLEAU = [
    {
        "d_N": 2,
        "period": 4.0645351768,
        "leading_multiplier": 0.969976,
        "minimum": [3.0553757, 1.9690592, 2.3358011],
        "maximum": [4.318508, 4.4539858, 4.6564793],
        "regional_minimum": [6.867863, 5.8141574, 6.3768334],
        "covariance_between_patches": [-0.1736156, -0.7271235, -0.6391131],
        "covariance_growth_diffusion": 1.0080707,
        "covariance_growth_recycling": -2.2141624,
    },
    {
        "d_N": 4,
        "period": 6.945553529,
        "leading_multiplier": 0.428904,
        "minimum": [0.6338444, 0.3247915, 0.0467655],
        "maximum": [6.5778321, 16.5063544, 10.0809671],
        "regional_minimum": [1.5152882, 2.4373309, 1.1041416],
        "covariance_between_patches": [2.1890879, -24.2940143, -3.965184],
        "covariance_growth_diffusion": 25.0558269,
        "covariance_growth_recycling": -31.5788644,
    },
]
PERIOD_AT_ONSET = {"hauzy2013_alpha_1_d_1": 2.1931550167, "marleau2010_closed_S_10": 4.0000076657}
